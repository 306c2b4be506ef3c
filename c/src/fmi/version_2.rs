//! The functions of FMI 2.0 for co-simulation.

use super::Status;
use super::calls::{self, Component, Handle, References, call, unsupported, without_variables};
use super::instance::{Instance, Phase};
use super::logger::{Callback, Callback2, Logger};
use crate::boundary::{self, Destination, c_text, text};
use crate::status::{Failure, Result};
use percent_encoding::percent_decode_str;
use std::ffi::{c_char, c_int, c_void};
use std::path::PathBuf;

const CO_SIMULATION: c_int = 1;
/// Of `fmi2StatusKind`.
const LAST_SUCCESSFUL_TIME: c_int = 2;
const TERMINATED: c_int = 3;

#[repr(C)]
pub struct Callbacks {
    logger: Option<Callback2>,
    /// For memory and for steps that finish later.
    unused: [*const c_void; 3],
    environment: *mut c_void,
}

/// The path of a `file` URI, with or without an authority, as it is written on a system.
fn path_of(uri: &str, is_windows: bool) -> Option<String> {
    let rest = uri.split_at_checked(5).filter(|own| own.0.eq_ignore_ascii_case("file:"))?.1;
    let rest = percent_decode_str(rest).decode_utf8().ok()?;
    let local = rest
        .strip_prefix("//localhost/")
        .or(rest.strip_prefix("///"))
        .map_or(rest.to_string(), |own| format!("/{own}"));
    let has_drive = is_windows && local.trim_start_matches('/').as_bytes().get(1) == Some(&b':');
    Some(if has_drive { local.trim_start_matches('/').into() } else { local })
}

fn resources(uri: &str) -> Result<PathBuf> {
    let refusal = || Failure::invalid(format!("the resources must have a file URI, and not `{uri}`"));
    // Some importers do not encode the path, so a % in it may be just that.
    let [decoded, literal] =
        [uri.into(), uri.replace('%', "%25")].map(|own: String| path_of(&own, cfg!(windows)).map(PathBuf::from));
    decoded.filter(|path| path.is_dir()).or(literal).ok_or_else(refusal)
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2GetTypesPlatform() -> *const c_char {
    c"default".as_ptr()
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2GetVersion() -> *const c_char {
    c"2.0".as_ptr()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2Instantiate(
    name: *const c_char,
    kind: c_int,
    guid: *const c_char,
    location: *const c_char,
    callbacks: Option<&Callbacks>,
    _is_visible: c_int,
    is_logging: c_int,
) -> Option<Box<Component>> {
    // SAFETY: the standard's contract.
    unsafe {
        let name = c_text(text(name, "instanceName").unwrap_or_default());
        let callback = callbacks.and_then(|own| own.logger).map(|log| Callback::Version2(log, name));
        let logger =
            Logger::new(callback, callbacks.map_or(std::ptr::null_mut(), |own| own.environment), is_logging != 0);
        calls::instantiate(logger, guid, || match kind {
            CO_SIMULATION => resources(text(location, "fmuResourceLocation")?),
            _ => Err(Failure::invalid("this FMU is for co-simulation only")),
        })
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2FreeInstance(component: Option<Box<Component>>) {
    boundary::close(component);
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2SetDebugLogging(
    handle: Handle,
    is_on: c_int,
    count: usize,
    categories: *const *const c_char,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::set_logging(handle, is_on != 0, count, categories) }
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2SetupExperiment(
    handle: Handle,
    _has_tolerance: c_int,
    _tolerance: f64,
    start: f64,
    has_stop: c_int,
    stop: f64,
) -> Status {
    call(handle, "fmi2SetupExperiment", |own| own.set_up(start, (has_stop != 0).then_some(stop)))
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2EnterInitializationMode(handle: Handle) -> Status {
    call(handle, "fmi2EnterInitializationMode", |own| own.enter(Phase::Initialising))
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2ExitInitializationMode(handle: Handle) -> Status {
    call(handle, "fmi2ExitInitializationMode", |own| own.enter(Phase::Stepping))
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2Terminate(handle: Handle) -> Status {
    call(handle, "fmi2Terminate", |own| own.enter(Phase::Terminated))
}

/// The standard ignores a state that is null, and there is no other.
#[unsafe(no_mangle)]
pub extern "C" fn fmi2FreeFMUstate(_handle: Handle, _state: *mut c_void) -> Status {
    Status::Ok
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2Reset(handle: Handle) -> Status {
    call(handle, "fmi2Reset", Instance::reset)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2GetReal(handle: Handle, pointer: *const u32, count: usize, values: *mut f64) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::get(handle, References { pointer, count, values: count }, values, Instance::real) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2GetInteger(
    handle: Handle,
    pointer: *const u32,
    count: usize,
    values: *mut c_int,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::get(handle, References { pointer, count, values: count }, values, Instance::integer) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2SetReal(handle: Handle, pointer: *const u32, count: usize, values: *const f64) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::set_reals(handle, References { pointer, count, values: count }, values) }
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi2DoStep(handle: Handle, time: f64, length: f64, _is_final: c_int) -> Status {
    call(handle, "fmi2DoStep", |own| own.step(time, length))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2GetRealStatus(handle: Handle, kind: c_int, value: *mut f64) -> Status {
    // SAFETY: the standard's contract.
    let write = |own: &mut Instance| unsafe { Destination::new(value, 1, "value") }.map(|value| value.fill([own.time]));
    if kind == LAST_SUCCESSFUL_TIME { call(handle, "fmi2GetRealStatus", write) } else { Status::Discard }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi2GetBooleanStatus(handle: Handle, kind: c_int, value: *mut c_int) -> Status {
    // SAFETY: the standard's contract.
    let write = |_: &mut Instance| unsafe { Destination::new(value, 1, "value") }.map(|value| value.fill([0]));
    if kind == TERMINATED { call(handle, "fmi2GetBooleanStatus", write) } else { Status::Discard }
}

/// For a status that is not available, the standard's answer is `Discard`.
macro_rules! without_status {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(_handle: Handle, _kind: c_int, _value: *mut c_void) -> Status {
            Status::Discard
        }
    )*};
}

without_status!(fmi2GetStatus fmi2GetIntegerStatus fmi2GetStringStatus);
without_variables!(fmi2GetBoolean fmi2GetString fmi2SetInteger fmi2SetBoolean fmi2SetString);
unsupported!(
    fmi2GetFMUstate fmi2SetFMUstate fmi2SerializedFMUstateSize fmi2SerializeFMUstate fmi2DeSerializeFMUstate
    fmi2GetDirectionalDerivative fmi2SetRealInputDerivatives fmi2GetRealOutputDerivatives fmi2CancelStep
);

#[cfg(test)]
mod tests {
    use super::path_of;

    #[test]
    fn a_file_uri_is_read_in_each_of_its_forms() {
        for uri in ["file:///tmp/a%20b/%CE%B8", "file:/tmp/a b/θ", "FILE://localhost/tmp/a%20b/θ"] {
            assert_eq!(path_of(uri, false).unwrap(), "/tmp/a b/θ");
        }
        for uri in ["file:///C:/temp/resources", "file:/C:/temp/resources", "file://C:/temp/resources"] {
            assert_eq!(path_of(uri, true).unwrap(), "C:/temp/resources");
        }
        assert_eq!(path_of("file://server/share/resources", true).unwrap(), "//server/share/resources");
        assert_eq!(path_of("fmi2:resources", false), None);
    }
}
