//! The bodies that the functions of both versions share.

use super::Status;
use super::instance::{Instance, Phase};
use super::logger::Logger;
use crate::boundary::{Destination, array, caught, check_length, text};
use crate::status::{Failure, Result};
use std::ffi::c_char;
use std::path::PathBuf;

/// What the importer holds.
pub struct Component {
    instance: Instance,
    logger: Logger,
}

pub type Handle<'h> = Option<&'h mut Component>;

pub unsafe fn instantiate(
    logger: Logger,
    token: *const c_char,
    resources: impl FnOnce() -> Result<PathBuf>,
) -> Option<Box<Component>> {
    // SAFETY: the standard's contract.
    match caught(|| Instance::new(resources()?, unsafe { text(token, "the token") }?)) {
        Ok(instance) => Some(Box::new(Component { instance, logger })),
        Err(failure) => {
            logger.send(Status::Error, &failure.message);
            None
        }
    }
}

fn with_component(handle: Handle, function: &str, work: impl FnOnce(&mut Component) -> Result<()>) -> Status {
    let Some(own) = handle else { return Status::Error };
    let result = caught(|| work(own));
    let Component { instance, logger } = own;
    let status = if instance.warnings.is_empty() { Status::Ok } else { Status::Warning };
    instance.warnings.drain(..).for_each(|warning| logger.log(Status::Warning, &warning));
    result.map_or_else(
        |failure| {
            instance.phase = Phase::Terminated;
            logger.log(Status::Error, &format!("{function}: {}", failure.message));
            Status::Error
        },
        |()| status,
    )
}

/// After an error, only a reset lets the instance go on.
pub fn call(handle: Handle, function: &str, work: impl FnOnce(&mut Instance) -> Result<()>) -> Status {
    with_component(handle, function, |own| work(&mut own.instance))
}

pub unsafe fn set_logging(handle: Handle, is_on: bool, count: usize, categories: *const *const c_char) -> Status {
    // SAFETY: the standard's contract.
    with_component(handle, "SetDebugLogging", |own| unsafe {
        let names = array(categories, count, "categories")?.iter().map(|&name| text(name, "a category"));
        own.logger.enable(is_on, &names.collect::<Result<Vec<_>>>()?)
    })
}

/// The value references of a call, and the number of its values.
pub struct References {
    pub pointer: *const u32,
    pub count: usize,
    pub values: usize,
}

impl References {
    /// Every variable is a scalar.
    unsafe fn read<'a>(&self) -> Result<&'a [u32]> {
        check_length("nValues", self.values, self.count)?;
        // SAFETY: the standard's contract.
        unsafe { array(self.pointer, self.count, "valueReferences") }
    }
}

pub unsafe fn get<T>(
    handle: Handle,
    references: References,
    values: *mut T,
    value: fn(&mut Instance, u32) -> Result<T>,
) -> Status {
    // SAFETY: the standard's contract.
    call(handle, "Get", |instance| unsafe {
        for (place, &reference) in references.read()?.iter().enumerate() {
            let values = if values.is_null() { values } else { values.add(place) };
            Destination::new(values, 1, "values")?.fill([value(instance, reference)?]);
        }
        Ok(())
    })
}

pub unsafe fn set_reals(handle: Handle, references: References, values: *const f64) -> Status {
    call(handle, "Set", |instance| {
        // SAFETY: the standard's contract.
        let (references, values) = unsafe { (references.read()?, array(values, references.count, "values")?) };
        references.iter().zip(values).try_for_each(|(&reference, &value)| instance.set_real(reference, value))
    })
}

pub fn refuse(handle: Handle, function: &str, is_asked: bool, cause: &str) -> Status {
    call(handle, function, |_| if is_asked { Err(Failure::invalid(cause)) } else { Ok(()) })
}

/// Gets and sets of types that no variable has. Importers call them with no references. In C's calling convention on
/// 64 bits, a function may leave its later arguments undeclared.
macro_rules! without_variables {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(handle: Handle, _references: *const u32, count: usize) -> Status {
            $crate::fmi::calls::refuse(handle, stringify!($name), count > 0, "no such variable has this type")
        }
    )*};
}

/// The functions that the standard wants present, for capabilities that the description does not claim.
macro_rules! unsupported {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(handle: Handle) -> Status {
            $crate::fmi::calls::refuse(handle, stringify!($name), true, "this FMU does not have that capability")
        }
    )*};
}

pub(super) use {unsupported, without_variables};
