//! Picks the vector instructions at run time.
//!
//! Kernels are plain loops, compiled once a path. They give the same bits on every path because
//! they fuse a multiply and an add only through `mul_add`, and sum in a fixed number of lanes.

use std::sync::LazyLock;

#[cfg(target_arch = "x86_64")]
use pulp::x86::{V3, V4};

/// Names a narrower path to use than the machine's widest.
pub const PATH_VARIABLE: &str = "MLSA_RS_SIMD";

/// A set of vector instructions that this machine has.
#[derive(Clone, Copy, Debug)]
pub enum Path {
    /// Eight doubles a register.
    #[cfg(target_arch = "x86_64")]
    Avx512(V4),
    /// Four doubles a register.
    #[cfg(target_arch = "x86_64")]
    Avx2(V3),
    /// What every processor of the target has, which on 64-bit ARM includes NEON.
    Baseline,
}

impl Path {
    /// The paths of this machine, widest first.
    pub fn available() -> Vec<Self> {
        let mut paths = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            paths.extend(V4::try_new().map(Self::Avx512));
            paths.extend(V3::try_new().map(Self::Avx2));
        }
        paths.push(Self::Baseline);
        paths
    }

    /// The path in use: the one that [`PATH_VARIABLE`] names, or else the widest.
    #[inline]
    pub fn active() -> Self {
        static ACTIVE: LazyLock<Path> = LazyLock::new(|| {
            let paths = Path::available();
            let wanted = std::env::var(PATH_VARIABLE).unwrap_or_default();
            *paths.iter().find(|path| path.name() == wanted).unwrap_or(&paths[0])
        });
        *ACTIVE
    }

    /// The name that [`PATH_VARIABLE`] takes.
    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            Self::Baseline if cfg!(target_arch = "aarch64") => "neon",
            Self::Baseline => "portable",
        }
    }

    /// Runs `kernel` with this path's instructions. All that it calls must be inlined into it.
    #[inline(always)]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(token) => token.vectorize(kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(token) => token.vectorize(kernel),
            Self::Baseline => kernel(),
        }
    }
}

/// Defines a function whose body is compiled for every [`Path`] and run on the active one.
#[macro_export]
macro_rules! vectorised {
    ($(#[$meta:meta])* $vis:vis fn $name:ident($($arg:ident: $kind:ty),* $(,)?) $(-> $out:ty)? $body:block) => {
        $(#[$meta])*
        $vis fn $name($($arg: $kind),*) $(-> $out)? {
            // Passing slices as arguments, not captures, tells the optimiser they do not overlap.
            #[inline(always)]
            fn kernel($($arg: $kind),*) $(-> $out)? $body
            $crate::simd::Path::active().run(#[inline(always)] move || kernel($($arg),*))
        }
    };
}
