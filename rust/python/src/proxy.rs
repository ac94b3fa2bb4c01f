//! Loops over many scenarios. Those over a pool run with the GIL released.

use mlsa_core::Stream;
use mlsa_core::basis::{self, Node, Shape};
use mlsa_core::histogram::BINS;
use mlsa_core::proxy::{Grid, Ridge, polyline};
use mlsa_core::strata;
use mlsa_core::stream::Key;
use numpy::{PyArray1, PyArray2, PyArray3, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

type RidgeParts<'py> = (Vec<(usize, f64)>, bool, f64, f64, PyReadonlyArray1<'py, f64>);

#[pyclass(frozen, module = "mlsa_rs._core")]
pub struct Proxy(mlsa_core::proxy::Proxy);

#[pymethods]
impl Proxy {
    #[new]
    fn new(ridges: Vec<RidgeParts<'_>>, terms: Vec<(f64, Vec<usize>)>) -> Self {
        let ridge = |(weights, largest, gain, offset, table): RidgeParts<'_>| Ridge {
            weights,
            largest,
            gain,
            offset,
            table: table.as_array().to_vec(),
        };
        Self(mlsa_core::proxy::Proxy { ridges: ridges.into_iter().map(ridge).collect(), terms })
    }

    fn predict<'py>(
        &self,
        factors: PyReadonlyArray2<'py, f64>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let (py, count, values) = (factors.py(), factors.as_array().nrows(), factors.as_slice()?);
        Ok(PyArray1::from_vec(py, py.detach(|| self.0.predict(values, count))))
    }
}

#[pyfunction]
pub fn interpolate<'py>(
    points: PyReadonlyArray1<'py, f64>,
    knots: PyReadonlyArray1<'py, f64>,
    values: PyReadonlyArray1<'py, f64>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let mut out = vec![0.0; points.as_array().len()];
    polyline(points.as_slice()?, knots.as_slice()?, values.as_slice()?, &mut out);
    Ok(PyArray1::from_vec(points.py(), out))
}

/// A shape's axis, degree, centre and width.
type ShapeParts = (usize, u32, f64, f64);

/// A row for each term, which is a sum of products of shapes.
#[pyfunction]
pub fn columns<'py>(
    terms: Vec<Vec<Vec<ShapeParts>>>,
    axes: PyReadonlyArray2<'py, f64>,
    scales: PyReadonlyArray1<'py, f64>,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let shape = |(axis, degree, centre, width)| Shape { axis, degree, centre, width };
    let product = |shapes: Vec<_>| shapes.into_iter().map(shape).collect();
    let terms: Vec<_> = terms.into_iter().map(|it| it.into_iter().map(product).collect()).collect();
    let (py, axes, scales) = (axes.py(), axes.as_slice()?, scales.as_slice()?);
    let values = py.detach(|| basis::columns(&terms, axes, scales));
    PyArray1::from_vec(py, values).reshape([terms.len(), scales.len()])
}

/// A node's inputs, their weights, whether it takes the largest, its gain and its offset.
type NodeParts = (Vec<usize>, Vec<f64>, bool, f64, f64);

/// The `axes`, one in each row, and below them the `nodes`.
#[pyfunction]
pub fn extended<'py>(
    axes: PyReadonlyArray2<'py, f64>,
    nodes: Vec<NodeParts>,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let node = |(inputs, weights, largest, gain, offset): NodeParts| Node {
        inputs: inputs.into_iter().zip(weights).collect(),
        largest,
        gain,
        offset,
    };
    let nodes: Vec<_> = nodes.into_iter().map(node).collect();
    let (py, (rows, count), axes) = (axes.py(), axes.as_array().dim(), axes.as_slice()?);
    let every = py.detach(|| {
        let mut every = Vec::with_capacity((rows + nodes.len()) * count);
        every.extend_from_slice(axes);
        basis::extend(&mut every, count, &nodes);
        every
    });
    PyArray1::from_vec(py, every).reshape([rows + nodes.len(), count])
}

/// One normal from each of `count` consecutive cells, from the `first`, of `cells` in all.
#[pyfunction]
pub fn stratified(
    py: Python<'_>,
    key: Key,
    index: u64,
    first: usize,
    count: usize,
    cells: usize,
) -> Bound<'_, PyArray1<f64>> {
    let normals = py.detach(|| strata::normals(&mut Stream::new(key, index), first, count, cells));
    PyArray1::from_vec(py, normals)
}

/// Scenarios whose sums stay in the cache while all the axes go by.
const SCENARIOS: usize = 256;

/// For each row of `weights` and each scenario, the weighted shares that its `axes` have of a grid.
#[pyfunction]
pub fn spread_sums<'py>(
    z: PyReadonlyArray2<'py, f64>,
    axes: PyReadonlyArray1<'py, isize>,
    scales: PyReadonlyArray2<'py, f64>,
    weights: PyReadonlyArray2<'py, f64>,
    low: f64,
    step: f64,
    points: usize,
) -> PyResult<Bound<'py, PyArray3<f64>>> {
    let (py, count, kinds) = (z.py(), z.as_array().ncols(), weights.as_array().nrows());
    let (z, axes, scales) = (z.as_slice()?, axes.as_slice()?, scales.as_slice()?);
    let (weights, grid) = (weights.as_slice()?, Grid { low, step, points });
    let mut sums = vec![0.0; kinds * count * points];
    py.detach(|| {
        for (weights, sums) in weights.chunks(axes.len()).zip(sums.chunks_mut(count * points)) {
            for (block, sums) in sums.chunks_mut(SCENARIOS * points).enumerate() {
                for (at, (&axis, &weight)) in axes.iter().zip(weights).enumerate() {
                    let start = block * SCENARIOS;
                    let scales = scales.get(at * count + start..).filter(|rest| !rest.is_empty());
                    grid.spread(&z[axis as usize * count + start..], scales, weight, sums);
                }
            }
        }
    });
    PyArray1::from_vec(py, sums).reshape([kinds, count, points])
}

#[pyfunction]
#[pyo3(signature = (values, centre, scale, weights=None))]
pub fn histogram<'py>(
    values: PyReadonlyArray1<'py, f64>,
    centre: f64,
    scale: f64,
    weights: Option<PyReadonlyArray1<'py, f64>>,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    use mlsa_core::histogram::histogram;
    let (py, values) = (values.py(), values.as_slice()?);
    let weights = weights.as_ref().map(PyReadonlyArray1::as_slice).transpose()?;
    let sums = py.detach(|| match weights {
        Some(weights) => histogram(values, weights.iter().copied(), centre, scale),
        None => histogram(values, std::iter::repeat(1.0), centre, scale),
    });
    PyArray1::from_vec(py, sums.into_flattened()).reshape([BINS, 3])
}
