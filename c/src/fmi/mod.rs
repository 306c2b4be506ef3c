//! The library as a co-simulation FMU, in FMI 2.0 and 3.0. `nmpc-mads export` writes the resources that it reads.

#![allow(non_snake_case)]

mod calls;
mod instance;
mod logger;
mod sampler;
mod version_2;
mod version_3;

use std::ffi::c_int;

/// Both versions number them alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub enum Status {
    Ok = 0,
    Warning = 1,
    Discard = 2,
    Error = 3,
}

const _: () = assert!(size_of::<Status>() == size_of::<c_int>());
