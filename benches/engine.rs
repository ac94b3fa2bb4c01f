//! Criterion benches of the engine: `cargo bench -p mlsa-core`.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use mlsa_core::buffer::{TILE, Tile};
use mlsa_core::models::BachelierSwap;
use mlsa_core::recursion::{Iterates, RUNS, Steps};
use mlsa_core::scheme::{Level, Scheme};
use mlsa_core::{Model, Stream};

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("engine");
    let (mut stream, mut tile) = (Stream::new([1, 0, 0, 0], 0), Tile::ZERO);
    let swap = BachelierSwap { outer: 2.115106, inner: vec![7.191981, 5.049052, 2.556081] };
    let scenarios = swap.outer(&mut stream, 2).expect("the swap cannot fail");

    group.throughput(Throughput::Elements(TILE as u64));
    group.bench_function("normals", |b| b.iter(|| stream.normals(black_box(&mut *tile))));
    group.bench_function("swap payoffs", |b| {
        b.iter(|| swap.inner(&mut stream, &scenarios, &[0, 1], black_box(&mut *tile)))
    });

    let mut iterates = Iterates::new([2.0; 2]);
    group.throughput(Throughput::Elements((TILE * RUNS) as u64));
    group.bench_function("recursion steps", |b| {
        b.iter(|| {
            black_box(&mut iterates).advance(
                0.15,
                4096,
                &[1e-3; TILE],
                [[&*tile; RUNS], [&[]; RUNS]],
            )
        })
    });

    let level = Level { fine: 256, coarse: 128, iterations: 4096, chunk: 512, start: [2.0; 2] };
    let steps = Steps { tail: 0.15, gamma1: 0.1, offset: 250.0, beta: 0.9 };
    let scheme = Scheme { seed: [1, 0], steps, levels: vec![level] };
    group.throughput(Throughput::Elements(4096 * 256));
    group.bench_function("NSA payoffs", |b| b.iter(|| scheme.solve(&swap, false)));
    group.finish();
    criterion.final_summary();
}
