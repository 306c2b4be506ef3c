//! The frame, which bounds the poll, and the mesh, on which every trial point lies.

use crate::optim::linalg::largest;
use crate::optim::settings::{Poll, Settings};
use crate::optim::space::Space;

/// So fine a mesh that rounding onto it does not spoil an equality.
const MESH_CONSTANT: f64 = 1.0 / (1u64 << 40) as f64;
/// An axis widens after a success only if the step along it was at least this share of the largest.
const SHARE_TO_WIDEN: f64 = 0.1;
const MOST_ANISOTROPY: f64 = 1e4;

#[derive(Clone, Debug)]
pub struct Frame {
    /// Δ for each axis.
    pub sizes: Vec<f64>,
    tau: f64,
    /// A pattern search's mesh is its frame.
    is_pattern: bool,
}

impl Frame {
    pub fn new(axes: usize, size: f64, settings: &Settings) -> Frame {
        Frame {
            sizes: vec![size; axes.max(1)],
            tau: settings.tau,
            is_pattern: settings.poll == Poll::Coordinate && settings.is_plain(),
        }
    }

    pub fn size(&self) -> f64 {
        largest(&self.sizes)
    }

    pub fn mesh_size(&self, size: f64) -> f64 {
        if self.is_pattern { size } else { MESH_CONSTANT * size.min(size * size) }
    }

    pub fn mesh(&self, anchor: &[f64]) -> Mesh {
        let sizes = self.sizes.iter().map(|size| MESH_CONSTANT * size.min(size * size));
        Mesh(anchor.iter().zip(sizes).map(|(&anchor, size)| [anchor, size, 1.0 / size]).collect())
    }

    /// Shrinks it for as long as it stays at least this large.
    pub fn close_to(&mut self, least: f64) {
        self.shrink(((least / self.size()).ln() / self.tau.ln()).max(0.0) as i32);
    }

    pub fn shrink(&mut self, times: i32) {
        self.sizes.iter_mut().for_each(|size| *size *= self.tau.powi(times));
    }

    /// Widens every axis, or only those along which `step` went far.
    pub fn widen(&mut self, step: Option<&[f64]>, limit: f64) {
        let shares: Vec<f64> =
            self.sizes.iter().enumerate().map(|(i, size)| step.map_or(1.0, |step| step[i].abs() / size)).collect();
        let most = largest(&shares);
        for (size, share) in self.sizes.iter_mut().zip(shares) {
            if share >= SHARE_TO_WIDEN * most && *size / self.tau <= limit {
                *size /= self.tau;
            }
        }
        let least = self.size() / MOST_ANISOTROPY;
        self.sizes.iter_mut().filter(|size| **size < least).for_each(|size| *size /= self.tau);
    }
}

/// For each axis: a point of the mesh, the mesh size, and its inverse.
#[derive(Clone, Debug, Default)]
pub struct Mesh(Vec<[f64; 3]>);

impl Mesh {
    /// Moves a point to the nearest one on the mesh or on a bound. A `relaxed` point may lie between integers.
    pub fn snap(&self, point: &mut [f64], space: &Space, relaxed: bool) {
        // Adding this rounds to a whole number. Past 1e15 steps, the mesh is finer than the numbers themselves.
        const ROUNDER: f64 = 6_755_399_441_055_744.0;
        for ((z, axis), [anchor, size, inverse]) in point.iter_mut().zip(&space.axes).zip(&self.0) {
            let steps = (*z - anchor) * inverse;
            let is_rounded = (*z > axis.lower) & (*z < axis.upper) & (steps.abs() < 1e15);
            let rounded = anchor + (steps + ROUNDER - ROUNDER) * size;
            *z = if axis.is_integer && !relaxed {
                axis.round(*z)
            } else {
                axis.clamp(if is_rounded { rounded } else { *z })
            };
        }
    }
}
