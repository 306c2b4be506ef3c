//! How large each component gets, for a survey.

use crate::expr::{Lane, Mask};
use crate::sim::accuracy::Survey;

/// Each component's size at the start and at its largest. Empty unless surveying.
#[derive(Default)]
pub struct Sizes(Vec<[Lane; 2]>);

impl Sizes {
    pub fn new(components: usize) -> Sizes {
        Sizes(vec![[Lane::ZERO; 2]; components])
    }

    pub fn begin(&mut self, values: &[Lane], lanes: Mask) {
        for (size, value) in self.0.iter_mut().zip(values) {
            size.iter_mut().for_each(|size| size.set(lanes, value.abs()));
        }
    }

    #[inline(always)]
    pub fn note(&mut self, values: &[Lane], lanes: Mask) {
        for (size, value) in self.0.iter_mut().zip(values) {
            size[1].set(lanes, size[1].max(value.abs()));
        }
    }

    pub fn survey(&self, lane: usize, steps: f64, span: f64) -> Survey {
        let column = |at: usize| self.0.iter().map(|size| size[at][lane]).collect();
        Survey { initial: column(0), largest: column(1), steps, span }
    }
}
