//! What crosses to and from C: pointers that may be null, text, and failures in place of panics.

use crate::status::{Failure, NMPC_ERROR_INTERNAL, Result};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Why the last call that failed on this thread did so, or "". The text lasts until the next failure on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// The library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

pub fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\u{fffd}")).unwrap_or_default()
}

/// Turns a panic into a failure.
pub fn caught<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        let message = format!("nmpc-mads has met a fault of its own; please report it: {}", cause.unwrap_or_default());
        Err(Failure { status: NMPC_ERROR_INTERNAL, message })
    })
}

fn noted<T>(work: impl FnOnce() -> Result<T>) -> std::result::Result<T, c_int> {
    caught(work).map_err(|failure| {
        let _ = LAST_ERROR.try_with(|last| last.replace(c_text(&failure.message)));
        failure.status
    })
}

/// The body of a function that returns a status or a count.
pub fn status(work: impl FnOnce() -> Result<c_int>) -> c_int {
    noted(work).unwrap_or_else(|status| status)
}

/// The body of any other function, which returns `failed` on a failure.
pub fn value<T>(failed: T, work: impl FnOnce() -> Result<T>) -> T {
    noted(work).unwrap_or(failed)
}

/// The body of a function that makes a handle.
pub fn handle<T>(work: impl FnOnce() -> Result<T>) -> Option<Box<T>> {
    noted(work).ok().map(Box::new)
}

pub fn close<T>(handle: Option<Box<T>>) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(handle)));
}

fn null(name: &str) -> Failure {
    Failure::invalid(format!("`{name}` is NULL"))
}

pub fn given<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| null(name))
}

/// `pointer` is null, or ends with a zero byte.
pub unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: it is not null, and the caller vouches for the rest.
    let bytes = given((!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }), name)?;
    bytes.to_str().map_err(|_| Failure::invalid(format!("`{name}` is not UTF-8")))
}

/// As `text`. On Unix a path may hold any bytes.
pub unsafe fn path(pointer: *const c_char, name: &str) -> Result<PathBuf> {
    #[cfg(unix)]
    if !pointer.is_null() {
        use std::os::unix::ffi::OsStrExt;
        // SAFETY: as in `text`.
        return Ok(std::ffi::OsStr::from_bytes(unsafe { CStr::from_ptr(pointer) }.to_bytes()).into());
    }
    // SAFETY: the contract is the same.
    unsafe { text(pointer, name) }.map(PathBuf::from)
}

fn check_array<T>(pointer: *const T, length: usize, name: &str) -> Result<()> {
    if pointer.is_null() {
        Err(null(name))
    } else if length > isize::MAX as usize / size_of::<T>() {
        Err(Failure::invalid(format!("`{name}` cannot have the length {length}")))
    } else if !pointer.is_aligned() {
        Err(Failure::invalid(format!("`{name}` is not aligned")))
    } else {
        Ok(())
    }
}

/// `pointer` is null, or has `length` values. It may be null if there are none.
pub unsafe fn array<'a, T>(pointer: *const T, length: usize, name: &str) -> Result<&'a [T]> {
    // SAFETY: it has been checked, and the caller vouches for its length.
    let whole = |()| unsafe { std::slice::from_raw_parts(pointer, length) };
    if length == 0 { Ok(&[]) } else { check_array(pointer, length, name).map(whole) }
}

/// An array of the caller's to fill. It is no slice, since it may be uninitialised, or the same as one that is being read.
pub struct Destination<T> {
    pointer: *mut T,
    length: usize,
}

impl<T> Destination<T> {
    /// As `array`.
    pub unsafe fn new(pointer: *mut T, length: usize, name: &str) -> Result<Destination<T>> {
        if length > 0 {
            check_array(pointer, length, name)?;
        }
        Ok(Destination { pointer, length })
    }

    /// Writes as many as there is room for.
    pub fn fill(self, values: impl IntoIterator<Item = T>) {
        for (place, value) in (0..self.length).zip(values) {
            // SAFETY: the place is within the length that `new` was given.
            unsafe { self.pointer.add(place).write(value) }
        }
    }
}

pub fn check_length(name: &str, given: usize, wanted: usize) -> Result<()> {
    if given == wanted { Ok(()) } else { Err(Failure::invalid(format!("`{name}` is {given}, and must be {wanted}"))) }
}

/// Copies a signal, and returns its length. With no room, it only does the second.
pub unsafe fn copy_signal(points: &[(f64, f64)], times: *mut f64, values: *mut f64, capacity: usize) -> Result<c_int> {
    if capacity > 0 && capacity < points.len() {
        return Err(Failure::invalid(format!("`capacity` is {capacity}, and there are {} points", points.len())));
    }
    // SAFETY: the caller vouches for room for `capacity` values in each.
    let (times, values) =
        unsafe { (Destination::new(times, capacity, "times")?, Destination::new(values, capacity, "values")?) };
    times.fill(points.iter().map(|point| point.0));
    values.fill(points.iter().map(|point| point.1));
    count(points.len())
}

pub fn count(length: usize) -> Result<c_int> {
    length.try_into().map_err(|_| Failure::invalid(format!("{length} is too many for an int")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_error() -> String {
        // SAFETY: the library's texts end with a zero byte.
        unsafe { text(nmpc_last_error(), "") }.unwrap().into()
    }

    #[test]
    fn a_panic_is_a_failure_of_its_own_thread() {
        assert_eq!(status(|| panic!("out of {}\0", "order")), NMPC_ERROR_INTERNAL);
        assert!(last_error().ends_with("please report it: out of order\u{fffd}"));
        assert_eq!(std::thread::spawn(last_error).join().unwrap(), "");
        assert!(handle::<u8>(|| panic!("again")).is_none() && last_error().ends_with("again"));
    }
}
