//! Picks the vector instructions at run time.
//!
//! Kernels are written once and compiled for each path. They give the same bits on all because
//! they fuse a multiply and an add only through `mul_add`, and sum in a fixed number of lanes.

mod vector;

use std::sync::LazyLock;

use pulp::Simd;
#[cfg(target_arch = "x86_64")]
use pulp::x86::{V3, V4};

pub(crate) use vector::{BLOCK, TOP_BITS, Vector};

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
    /// What every processor of the target has, with no vector code of its own. ARM has only this.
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
            Self::Baseline => "portable",
        }
    }
}

/// A register whose lane i holds `lane(i)`.
#[inline(always)]
pub(crate) fn gather<S: Simd>(lane: impl Fn(usize) -> f64) -> S::f64s {
    let mut lanes = [0.0; 8];
    for i in 0..S::F64_LANES {
        lanes[i] = lane(i);
    }
    S::as_simd_f64s(&lanes).0[0]
}

/// Defines a function whose body is compiled for every [`Path`] and run on the active one. All
/// that the body calls must be inlined into it.
///
/// A body that needs its registers spelled out names them first: `with simd: S; fn ...`.
macro_rules! vectorised {
    (
        with $simd:ident: $S:ident;
        $(#[$meta:meta])*
        $vis:vis fn $name:ident($($arg:ident: $kind:ty),* $(,)?) $(-> $out:ty)? $body:block
    ) => {
        $(#[$meta])*
        $vis fn $name($($arg: $kind),*) $(-> $out)? {
            use $crate::simd::Path;
            // Passing slices as arguments, not captures, tells the optimiser they do not overlap.
            #[inline(always)]
            fn kernel<$S: $crate::simd::Vector>($simd: $S, $($arg: $kind),*) $(-> $out)? $body
            match Path::active() {
                #[cfg(target_arch = "x86_64")]
                Path::Avx512(simd) => {
                    simd.vectorize(#[inline(always)] move || kernel(simd, $($arg),*))
                }
                #[cfg(target_arch = "x86_64")]
                Path::Avx2(simd) => {
                    simd.vectorize(#[inline(always)] move || kernel(simd, $($arg),*))
                }
                Path::Baseline => $crate::simd::apart(move || kernel(pulp::Scalar, $($arg),*)),
            }
        }
    };
    ($($function:tt)*) => {
        $crate::simd::vectorised! { with _simd: S; $($function)* }
    };
}
pub(crate) use vectorised;

/// Keeps the baseline's copy of a kernel out of its callers, whose every call it would slow.
#[inline(never)]
pub(crate) fn apart<T>(kernel: impl FnOnce() -> T) -> T {
    kernel()
}
