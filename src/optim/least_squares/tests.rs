use super::{
    Budgeted, DMatrix, DVector, Ending, GaussNewton, LeastSquares, Likelihood, Parameter, Squares, SumOfSquares,
};

/// Rows of coefficients, each followed by its constant.
struct Linear {
    rows: DMatrix<f64>,
    one_sided: usize,
    evaluations: usize,
}

impl SumOfSquares for Linear {
    type Detail = ();

    fn evaluate(&mut self, points: &[Vec<f64>]) -> Budgeted<Vec<Option<Squares>>> {
        self.evaluations += points.len();
        let residuals = |point: &[f64]| (&self.rows * DVector::from_column_slice(point).push(1.0)).as_slice().to_vec();
        Ok(points.iter().map(|point| Some(Squares::new(point.clone(), residuals(point), self.one_sided, ()))).collect())
    }

    fn jacobian(&mut self, _: &Squares) -> Budgeted<DMatrix<f64>> {
        Ok(self.rows.columns(0, self.rows.ncols() - 1).into_owned())
    }
}

fn undamped(rows: &[[f64; 3]], one_sided: usize) -> Vec<f64> {
    let mut problem =
        Linear { rows: DMatrix::from_row_slice(rows.len(), 3, rows.as_flattened()), one_sided, evaluations: 0 };
    let method = GaussNewton { bounds: Vec::new(), relative_tolerance: 0.0, absolute_tolerance: 1e-4, most_steps: 9 };
    let mut at = problem.evaluate(&[vec![0.0; 2]]).unwrap().remove(0).unwrap();
    method.descend(&mut problem, &mut at).unwrap();
    assert!(at.is_stationary && problem.evaluations <= 3, "{} evaluations", problem.evaluations);
    at.point
}

#[track_caller]
fn assert_at(point: &[f64], expected: [f64; 2], tolerance: f64) {
    assert!(point.iter().zip(expected).all(|(found, expected)| (found - expected).abs() <= tolerance), "{point:?}");
}

#[test]
fn a_very_heavy_row_does_not_hide_the_prior() {
    // The point of x + 2 y = 5 that is nearest to the origin.
    assert_at(&undamped(&[[1e9, 2e9, -5e9], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]], 0), [1.0, 2.0], 1e-6);
}

#[test]
fn a_step_below_the_tolerance_is_still_taken() {
    assert_at(&undamped(&[[1.0, 0.0, -1e-3], [0.0, 1.0, 2e-3]], 0), [1e-3, -2e-3], 1e-15);
}

#[test]
fn a_one_sided_row_counts_only_where_it_is_positive() {
    // The point nearest to (2, 1) with x + y <= 1 and y <= 5.
    let rows = [[1.0, 0.0, -2.0], [0.0, 1.0, -1.0], [1e4, 1e4, -1e4], [0.0, 1e4, -5e4]];
    assert_at(&undamped(&rows, 2), [1.0, 0.0], 1e-7);
}

#[test]
fn rosenbrocks_valley_is_followed_to_its_end_or_to_a_bound() {
    for (most, expected) in [(9.0, [1.0, 1.0]), (0.5, [0.5, 0.25])] {
        let of = |own: &Vec<f64>| Some(vec![10.0 * (own[1] - own[0] * own[0]), 1.0 - own[0]]);
        let mut residuals = |points: &[Vec<f64>]| Ok(points.iter().map(of).collect());
        let parameters = [(-9.0, most), (-9.0, 9.0)].map(|bounds| Parameter { bounds, ..Parameter::default() });
        let mut fitter = LeastSquares::new(&mut residuals, (parameters.to_vec(), Likelihood::default()), 1.0);
        let mut at = fitter.rank(&[vec![-1.2, 1.0]]).unwrap().remove(0);
        assert_eq!(fitter.descend(&mut at, 16, None, || false), Ok(Ending::Stationary));
        assert_at(&at.point, expected, 1e-6);
    }
}

#[test]
fn a_likelihood_is_greatest_at_the_mean_and_the_deviation_of_the_readings() {
    let of = |own: &Vec<f64>| {
        Some([1.0, 2.0, 6.0].into_iter().flat_map(|reading| [own[0] - reading, own[1].ln()]).collect())
    };
    let mut residuals = |points: &[Vec<f64>]| Ok(points.iter().map(of).collect());
    let parameters = vec![Parameter { bounds: (1e-3, 1e3), ..Parameter::default() }; 2];
    let mut fitter = LeastSquares::new(&mut residuals, (parameters, Likelihood { noises: vec![1, 3, 5] }), 1.0);
    let mut at = fitter.rank(&[vec![50.0, 0.01]]).unwrap().remove(0);
    assert_eq!(fitter.descend(&mut at, 16, None, || false), Ok(Ending::Stationary));
    assert_at(&at.point, [3.0, (14.0f64 / 3.0).sqrt()], 1e-6);
    assert!((at.sum - 3.0 - 3.0 * (14.0f64 / 3.0).ln()).abs() < 1e-9);
}
