//! The normals against the normal law. Each tolerance is in standard errors.

use mlsa_core::Stream;
use mlsa_core::stream::LANES;

const SIGMAS: f64 = 4.5;

fn normals(key: u64, index: u64, count: usize) -> Vec<f64> {
    let mut values = vec![0.0; count];
    Stream::new([key, 0, 0, 0], index).normals(&mut values);
    values
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

#[track_caller]
fn assert_near(what: &str, seen: f64, expected: f64, error: f64) {
    let score = (seen - expected) / error;
    assert!(score.abs() < SIGMAS, "{what}: {seen}, not {expected}: {score:.1} standard errors");
}

fn beyond(x: f64) -> f64 {
    0.5 * libm::erfc(x / 2f64.sqrt())
}

#[test]
fn moments() {
    let values = normals(1, 0, 20_000_000);
    // E[Z^n] for n = 0, 1, ..., 12.
    let exact: [f64; 13] = [1., 0., 1., 0., 3., 0., 15., 0., 105., 0., 945., 0., 10395.];
    for power in 1..=6 {
        let seen = mean(values.iter().map(|z| z.powi(power as i32)));
        let error = ((exact[2 * power] - exact[power].powi(2)) / values.len() as f64).sqrt();
        assert_near(&format!("moment {power}"), seen, exact[power], error);
    }
}

#[test]
fn both_tails_out_to_five_sigma() {
    let edges = [3.0, 3.5, 3.8, 4.0, 4.5, 5.0];
    let (mut stream, mut block) = (Stream::new([2, 0, 0, 0], 0), vec![0.0; 4000]);
    let mut far = Vec::new();
    for _ in 0..200_000 {
        stream.normals(&mut block);
        far.extend(block.iter().filter(|z| z.abs() > edges[0]));
    }
    for (edge, side) in edges.into_iter().flat_map(|edge| [(edge, 1.0), (edge, -1.0)]) {
        let seen = far.iter().filter(|&&z: &&f64| side * z > edge).count() as f64;
        let expected = 8e8 * beyond(edge);
        assert_near(&format!("beyond {}", side * edge), seen, expected, expected.sqrt());
    }
}

#[test]
fn bins_of_equal_probability_fill_evenly() {
    let (values, bins) = (normals(3, 0, 20_000_000), 2000);
    let mut counts = vec![0.0; bins];
    values.iter().for_each(|&z| counts[(beyond(z) * bins as f64) as usize] += 1.0);
    let expected = (values.len() / bins) as f64;
    let chi_square: f64 = counts.iter().map(|n: &f64| (n - expected).powi(2) / expected).sum();
    assert_near("chi-square", chi_square, (bins - 1) as f64, (2.0 * bins as f64).sqrt());
}

fn assert_unrelated(what: &str, x: &[f64], y: &[f64]) {
    let error = (x.len().min(y.len()) as f64).sqrt().recip();
    assert_near(what, mean(x.iter().zip(y).map(|(x, y)| x * y)), 0.0, error);
    let squares = x.iter().zip(y).map(|(x, y)| (x * x - 1.0) * (y * y - 1.0));
    assert_near(what, mean(squares), 0.0, 2.0 * error);
}

#[test]
fn lanes_and_steps_are_independent() {
    let values = normals(4, 0, 4_000_000);
    for lag in 1..=5 * LANES {
        assert_unrelated(&format!("lag {lag}"), &values, &values[lag..]);
    }
}

#[test]
fn streams_are_independent() {
    let first = normals(5, 0, 1_000_000);
    for (key, index) in [(5, 1), (5, 2), (5, 1 << 40), (6, 0), (4, 0)] {
        assert_unrelated(
            &format!("stream {key}, {index}"),
            &first,
            &normals(key, index, 1_000_000),
        );
    }
    let openings: Vec<f64> = (0..200_000).map(|index| normals(7, index, 1)[0]).collect();
    assert_unrelated("first draws", &openings, &openings[1..]);
}
