//! Run-time choice of the instruction set.

use super::Lane;
use std::sync::OnceLock;

/// One operation on a block of lanes.
pub type Kernel = Box<dyn Fn(&mut [Lane]) + Send + Sync>;

/// An instruction set that this processor is known to have: values come only from detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

/// Compiles a block once for each instruction set, and runs the one that `$isa` names.
macro_rules! simd {
    ($isa:expr, $body:expr) => {
        $isa.run(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use simd;

impl Isa {
    /// Every instruction set that the processor has, narrowest first.
    pub fn available() -> Vec<Isa> {
        #[allow(unused_mut)]
        let mut found = vec![Isa(Level::Portable)];
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") {
            found.push(Isa(Level::Avx2));
            if is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl")
                && is_x86_feature_detected!("avx512bw")
            {
                found.push(Isa(Level::Avx512));
            }
        }
        found
    }

    /// The widest instruction set, or the available one that `NMPC_MADS_SIMD` names.
    pub fn best() -> Isa {
        static BEST: OnceLock<Isa> = OnceLock::new();
        *BEST.get_or_init(|| {
            let wanted = std::env::var("NMPC_MADS_SIMD").unwrap_or_default();
            let all = Isa::available();
            *all.iter().find(|isa| isa.name() == wanted).unwrap_or(&all[all.len() - 1])
        })
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
        }
    }

    /// Runs `work`, which must be `#[inline(always)]` to benefit.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        match self.0 {
            Level::Portable => portable::run(work),
            // SAFETY: an `Isa` of this level exists only after `available` detected the features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::run(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::run(work) },
        }
    }

    /// Boxes `work` for this instruction set, so that calling it needs no further dispatch.
    pub fn kernel(self, work: impl Fn(&mut [Lane]) + Send + Sync + 'static) -> Kernel {
        match self.0 {
            Level::Portable => portable::kernel(work),
            // SAFETY: an `Isa` of this level exists only after `available` detected the features.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::kernel(work) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::kernel(work) },
        }
    }
}

macro_rules! back_end {
    ($name:ident $(, $features:literal)?) => {
        mod $name {
            use super::{Kernel, Lane};

            $(#[target_feature(enable = $features)])?
            #[inline(never)]
            pub fn run<R>(work: impl FnOnce() -> R) -> R {
                work()
            }

            // The closure made here inherits the features, which `work` on its own lacks.
            $(#[target_feature(enable = $features)])?
            #[allow(clippy::redundant_closure)]
            pub fn kernel(work: impl Fn(&mut [Lane]) + Send + Sync + 'static) -> Kernel {
                Box::new(move |registers| work(registers))
            }
        }
    };
}
back_end!(portable);
#[cfg(target_arch = "x86_64")]
back_end!(avx2, "avx2");
#[cfg(target_arch = "x86_64")]
back_end!(avx512, "avx2,avx512f,avx512dq,avx512vl,avx512bw");
