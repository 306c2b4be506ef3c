//! A problem, and how it is to be run.

use crate::boundary::{self, given, handle, status};
use crate::status::{Failure, NMPC_OK, Result};
use nmpc_mads::embed::{self, Origin};
use nmpc_mads::{Options, Problem};
use std::ffi::{c_char, c_int};
use std::path::PathBuf;

/// A problem that has been read and checked. It makes controllers and solutions, which outlive it.
#[allow(non_camel_case_types)]
pub struct nmpc_problem {
    pub(crate) problem: Problem,
    pub(crate) options: Options,
}

/// A controller may read its data files again, after the program has changed its current folder.
fn anchored(path: PathBuf) -> PathBuf {
    std::path::absolute(&path).unwrap_or(path)
}

impl nmpc_problem {
    fn of(origin: Origin) -> Result<nmpc_problem> {
        // A program that has its own threads and deadlines should not find others running unasked.
        Ok(nmpc_problem { problem: embed::open(origin, Vec::new(), None)?, options: Options::default().threads(1) })
    }

    pub(crate) unsafe fn open(path: *const c_char) -> Result<nmpc_problem> {
        // SAFETY: the header's contract.
        nmpc_problem::of(Origin::File(anchored(unsafe { boundary::path(path, "path") }?)))
    }

    pub(crate) unsafe fn parse(text: *const c_char, folder: *const c_char) -> Result<nmpc_problem> {
        // SAFETY: the header's contract.
        let (text, folder) = unsafe {
            (
                boundary::text(text, "text")?,
                if folder.is_null() { PathBuf::new() } else { boundary::path(folder, "folder")? },
            )
        };
        nmpc_problem::of(Origin::Text(text.into(), anchored(folder.join("problem.toml"))))
    }
}

/// Reads a problem file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_problem_open(path: *const c_char) -> Option<Box<nmpc_problem>> {
    // SAFETY: the header's contract.
    handle(|| unsafe { nmpc_problem::open(path) })
}

/// Reads the text of a problem file. Its paths are relative to `folder`, or to the current folder if that is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_problem_parse(text: *const c_char, folder: *const c_char) -> Option<Box<nmpc_problem>> {
    // SAFETY: the header's contract.
    handle(|| unsafe { nmpc_problem::parse(text, folder) })
}

/// Does what `--set KEY=VALUE` does, as with "mpc.iterations" and "1".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_problem_set(
    problem: Option<&mut nmpc_problem>,
    key: *const c_char,
    value: *const c_char,
) -> c_int {
    status(|| {
        // SAFETY: the header's contract.
        let (key, value) = unsafe { (boundary::text(key, "key")?, boundary::text(value, "value")?) };
        given(problem, "problem")?.problem.set(key, value)?;
        Ok(NMPC_OK)
    })
}

/// The most threads that its controllers and solves may use, the caller's included. The default is 1. Results do not depend
/// on it.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_problem_set_threads(problem: Option<&mut nmpc_problem>, threads: c_int) -> c_int {
    status(|| {
        let threads = usize::try_from(threads).ok().filter(|&threads| threads > 0);
        let (own, threads) =
            (given(problem, "problem")?, threads.ok_or_else(|| Failure::invalid("`threads` must be 1 or more"))?);
        own.options = own.options.clone().threads(threads);
        Ok(NMPC_OK)
    })
}

/// Lets it run the program or the FMU that its `[external]` names. An FMU needs `nmpc-mads` on the path, to host it.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_problem_allow_external(problem: Option<&mut nmpc_problem>) -> c_int {
    status(|| {
        let own = given(problem, "problem")?;
        own.options = own.options.clone().allow_external();
        Ok(NMPC_OK)
    })
}

/// Frees it. NULL is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_problem_close(problem: Option<Box<nmpc_problem>>) {
    boundary::close(problem);
}
