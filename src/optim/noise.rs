//! Measures the noise of a function from a few values along a line, as Moré and Wild do (SIAM J. Sci. Comput. 33, 2011).

use super::linalg::norm;
use super::random::Random;
use super::space::Space;

/// No axis moves by less than this share of the spacing.
const LEAST_SHARE: f64 = 0.3;

/// So many equally spaced points after `centre`, in a random direction that leads away from the upper bounds.
pub fn line(
    space: &Space,
    (axes, centre): (&[usize], &[f64]),
    count: u32,
    spacing: f64,
    random: &mut Random,
) -> Vec<Vec<f64>> {
    let inward =
        |i: usize| if centre[i] + f64::from(count) * spacing < space.axes[i].upper { spacing } else { -spacing };
    let direction: Vec<f64> = axes.iter().map(|&i| inward(i) * random.between(LEAST_SHARE, 1.0)).collect();
    let along = |k: u32| {
        let mut point = centre.to_vec();
        axes.iter()
            .zip(&direction)
            .for_each(|(&i, step)| point[i] = space.axes[i].clamp(point[i] + f64::from(k) * step));
        point
    };
    (1..=count).filter(|_| !axes.is_empty()).map(along).collect()
}

/// The weights of the highest divided difference at these places. They cancel a smooth function, and are scaled so that
/// what is left has the variance of the noise.
pub fn weights(places: &[f64]) -> Vec<f64> {
    let weight =
        |own: &f64| places.iter().filter(|other| *other != own).map(|other| own - other).product::<f64>().recip();
    let weights: Vec<f64> = places.iter().map(weight).collect();
    let size = norm(&weights);
    weights.into_iter().map(|weight| weight / size).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::optim::linalg::dot;

    #[test]
    fn the_weights_cancel_a_parabola_and_keep_the_variance() {
        let places = [0.0, 1.0, 2.0, 4.0];
        assert!(dot(&weights(&places), &places.map(|x| 3.0 * x * x - x + 7.0)).abs() < 1e-12);
        // The third difference, whose coefficients have squares that add up to 20.
        let even = weights(&[0.0, 1.0, 2.0, 3.0]);
        assert!(even.iter().zip([-1.0, 3.0, -3.0, 1.0]).all(|(own, known)| (own - known / 20f64.sqrt()).abs() < 1e-12));
    }
}
