//! The variance of one payoff along the proxy, as means over bins.

/// Sums over some valuations. Each has a weight w, a proxy's loss p and its own variance v.
#[derive(Clone, Copy, Default)]
struct Bin {
    weight: f64,
    /// Of w p, and of w v.
    place: f64,
    size: f64,
    /// Of w^2, w^2 v and w^2 v^2.
    squares: [f64; 3],
}

impl Bin {
    fn add(&mut self, other: &Bin) {
        self.weight += other.weight;
        self.place += other.place;
        self.size += other.size;
        self.squares.iter_mut().zip(other.squares).for_each(|(sum, it)| *sum += it);
    }

    fn mean(&self) -> f64 {
        self.size / self.weight
    }

    fn variance_of_mean(&self) -> f64 {
        let (mean, [weights, products, sizes]) = (self.mean(), self.squares);
        (sizes - 2.0 * mean * products + mean * mean * weights).max(0.0) / self.weight.powi(2)
    }
}

/// Valuations in descending order of the proxy.
pub struct Valuations<'a> {
    /// The proxy's losses.
    pub places: &'a [f64],
    /// The variances that their own lines show.
    pub variances: &'a [f64],
    /// The precisions of those.
    pub weights: &'a [f64],
}

/// Ascending bins. Each ends at the first of the `starts` where it has so many `events` in effect.
fn bins(valuations: &Valuations, starts: &[usize], events: f64) -> Vec<Bin> {
    let (mut bins, mut open) = (Vec::new(), Bin::default());
    let mut starts = starts.iter().peekable();
    for (at, &weight) in valuations.weights.iter().enumerate() {
        if starts.next_if_eq(&&at).is_some() && open.size * open.size > events * open.squares[2] {
            bins.push(std::mem::take(&mut open));
        }
        let (place, size) = (weight * valuations.places[at], weight * valuations.variances[at]);
        open.add(&Bin {
            weight,
            place,
            size,
            squares: [weight * weight, weight * size, size * size],
        });
    }
    bins.push(open);
    bins.reverse();
    bins
}

/// The knots and the values of a line through the bins' means.
///
/// Neighbouring bins share one mean unless theirs differ by more than `chance` standard errors.
pub fn curve(valuations: &Valuations, starts: &[usize], events: f64, chance: f64) -> [Vec<f64>; 2] {
    let with_ends = |bin: Bin| (bin, [bin.place / bin.weight; 2]);
    let mut groups: Vec<_> = bins(valuations, starts, events).into_iter().map(with_ends).collect();
    let score = |one: &Bin, two: &Bin| {
        (one.mean() - two.mean()).powi(2)
            / (one.variance_of_mean() + two.variance_of_mean() + 1e-300)
    };
    loop {
        let scores = groups.windows(2).map(|pair| score(&pair[0].0, &pair[1].0)).enumerate();
        match scores.min_by(|one, two| one.1.total_cmp(&two.1)) {
            Some((at, least)) if least <= chance * chance => {
                let (next, [_, end]) = groups.remove(at + 1);
                groups[at].0.add(&next);
                groups[at].1[1] = end;
            }
            _ => break,
        }
    }
    let knots = groups.iter().flat_map(|(_, ends)| *ends).collect();
    [knots, groups.iter().flat_map(|(bin, _)| [bin.mean(); 2]).collect()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_are_merged_where_they_agree_and_stay_apart_where_they_do_not() {
        let places: Vec<f64> = (0..400).rev().map(f64::from).collect();
        let own = |at: usize| if at < 200 { 9.0 } else { 1.0 } * [0.5, 1.5][at % 2];
        let variances: Vec<f64> = (0..400).map(own).collect();
        let valuations =
            Valuations { places: &places, variances: &variances, weights: &[1.0; 400] };
        let [knots, values] = curve(&valuations, &[0, 100, 200, 300], 20.0, 3.0);
        assert_eq!((knots, values), (vec![49.5, 149.5, 249.5, 349.5], vec![1.0, 1.0, 9.0, 9.0]));
    }
}
