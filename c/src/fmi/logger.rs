//! Messages to the importer.

use super::Status;
use crate::boundary::c_text;
use crate::status::{Failure, Result};
use std::ffi::{CStr, CString, c_char, c_void};

pub type Callback2 = unsafe extern "C" fn(*mut c_void, *const c_char, Status, *const c_char, *const c_char, ...);
pub type Callback3 = unsafe extern "C" fn(*mut c_void, Status, *const c_char, *const c_char);

/// As the description lists them.
const CATEGORIES: [&CStr; 2] = [c"logStatusWarning", c"logStatusError"];

pub enum Callback {
    /// With the instance's name.
    Version2(Callback2, CString),
    Version3(Callback3),
}

pub struct Logger {
    callback: Option<Callback>,
    environment: *mut c_void,
    is_enabled: [bool; 2],
}

impl Logger {
    pub fn new(callback: Option<Callback>, environment: *mut c_void, is_on: bool) -> Logger {
        Logger { callback, environment, is_enabled: [is_on; 2] }
    }

    /// With no `categories`, all of them.
    pub fn enable(&mut self, is_on: bool, categories: &[&str]) -> Result<()> {
        let place = |name: &&str| CATEGORIES.iter().position(|own| own.to_bytes() == name.as_bytes());
        if let Some(name) = categories.iter().find(|name| place(name).is_none()) {
            return Err(Failure::invalid(format!("`{name}` is not a category of this FMU")));
        }
        // FMI 2 names all that are to be on, and FMI 3 those that are to change.
        if categories.is_empty() || matches!(self.callback, Some(Callback::Version2(..))) {
            self.is_enabled = [is_on && categories.is_empty(); 2];
        }
        categories.iter().filter_map(place).for_each(|place| self.is_enabled[place] = is_on);
        Ok(())
    }

    /// FMI 2 wants the reason for every error, and FMI 3 no message that has not been asked for.
    pub fn log(&self, status: Status, message: &str) {
        let is_error = status == Status::Error;
        if self.is_enabled[usize::from(is_error)] || (is_error && matches!(self.callback, Some(Callback::Version2(..))))
        {
            self.send(status, message);
        }
    }

    /// Whatever is enabled. Both versions ask that for an instantiation that fails.
    pub fn send(&self, status: Status, message: &str) {
        // A single # would refer to a variable, and in FMI 2 a message is a format of printf.
        let (category, message) =
            (CATEGORIES[usize::from(status == Status::Error)].as_ptr(), message.replace('#', "##"));
        // SAFETY: the importer gave the function for this environment, and each text outlasts the call.
        unsafe {
            match &self.callback {
                Some(Callback::Version2(log, name)) => {
                    log(self.environment, name.as_ptr(), status, category, c_text(&message.replace('%', "%%")).as_ptr())
                }
                Some(Callback::Version3(log)) => log(self.environment, status, category, c_text(&message).as_ptr()),
                None => {}
            }
        }
    }
}
