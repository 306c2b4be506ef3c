//! The functions of FMI 3.0, which wants those of every interface to be present.

use super::Status;
use super::calls::{self, Component, Handle, References, call, unsupported, without_variables};
use super::instance::{Instance, Phase};
use super::logger::{Callback, Callback3, Logger};
use crate::boundary::{self, Destination};
use crate::status::Failure;
use std::ffi::{c_char, c_void};

#[unsafe(no_mangle)]
pub extern "C" fn fmi3GetVersion() -> *const c_char {
    c"3.0".as_ptr()
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3InstantiateCoSimulation(
    _name: *const c_char,
    token: *const c_char,
    resources: *const c_char,
    _is_visible: bool,
    is_logging: bool,
    uses_event_mode: bool,
    _may_return_early: bool,
    _intermediate_variables: *const u32,
    _their_count: usize,
    environment: *mut c_void,
    log: Option<Callback3>,
    _intermediate_update: *const c_void,
) -> Option<Box<Component>> {
    // SAFETY: the standard's contract.
    unsafe {
        calls::instantiate(Logger::new(log.map(Callback::Version3), environment, is_logging), token, || {
            match uses_event_mode {
                true => Err(Failure::invalid("this FMU has no event mode")),
                false => boundary::path(resources, "resourcePath"),
            }
        })
    }
}

macro_rules! other_interfaces {
    ($($name:ident)*) => {$(
        #[unsafe(no_mangle)]
        pub extern "C" fn $name(
            _name: *const c_char,
            _token: *const c_char,
            _resources: *const c_char,
            _is_visible: bool,
            is_logging: bool,
            environment: *mut c_void,
            log: Option<Callback3>,
        ) -> Option<Box<Component>> {
            Logger::new(log.map(Callback::Version3), environment, is_logging).send(Status::Error, "this FMU is for co-simulation only");
            None
        }
    )*};
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi3FreeInstance(component: Option<Box<Component>>) {
    boundary::close(component);
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3SetDebugLogging(
    handle: Handle,
    is_on: bool,
    count: usize,
    categories: *const *const c_char,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::set_logging(handle, is_on, count, categories) }
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi3EnterInitializationMode(
    handle: Handle,
    _has_tolerance: bool,
    _tolerance: f64,
    start: f64,
    has_stop: bool,
    stop: f64,
) -> Status {
    call(handle, "fmi3EnterInitializationMode", |own| {
        own.set_up(start, has_stop.then_some(stop)).and_then(|()| own.enter(Phase::Initialising))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi3ExitInitializationMode(handle: Handle) -> Status {
    call(handle, "fmi3ExitInitializationMode", |own| own.enter(Phase::Stepping))
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi3Terminate(handle: Handle) -> Status {
    call(handle, "fmi3Terminate", |own| own.enter(Phase::Terminated))
}

/// The standard ignores a state that is null, and there is no other.
#[unsafe(no_mangle)]
pub extern "C" fn fmi3FreeFMUState(_handle: Handle, _state: *mut c_void) -> Status {
    Status::Ok
}

#[unsafe(no_mangle)]
pub extern "C" fn fmi3Reset(handle: Handle) -> Status {
    call(handle, "fmi3Reset", Instance::reset)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3GetFloat64(
    handle: Handle,
    pointer: *const u32,
    count: usize,
    values: *mut f64,
    n_values: usize,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::get(handle, References { pointer, count, values: n_values }, values, Instance::real) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3GetInt32(
    handle: Handle,
    pointer: *const u32,
    count: usize,
    values: *mut i32,
    n_values: usize,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::get(handle, References { pointer, count, values: n_values }, values, Instance::integer) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3SetFloat64(
    handle: Handle,
    pointer: *const u32,
    count: usize,
    values: *const f64,
    n_values: usize,
) -> Status {
    // SAFETY: the standard's contract.
    unsafe { calls::set_reals(handle, References { pointer, count, values: n_values }, values) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn fmi3DoStep(
    handle: Handle,
    time: f64,
    length: f64,
    _is_final: bool,
    needs_event_handling: *mut bool,
    terminates: *mut bool,
    has_returned_early: *mut bool,
    last_time: *mut f64,
) -> Status {
    // SAFETY: the standard's contract.
    call(handle, "fmi3DoStep", |own| unsafe {
        for flag in [needs_event_handling, terminates, has_returned_early] {
            Destination::new(flag, 1, "a result")?.fill([false]);
        }
        let last_time = Destination::new(last_time, 1, "lastSuccessfulTime")?;
        own.step(time, length).map(|()| last_time.fill([own.time]))
    })
}

other_interfaces!(fmi3InstantiateModelExchange fmi3InstantiateScheduledExecution);
without_variables!(
    fmi3GetFloat32 fmi3GetInt8 fmi3GetUInt8 fmi3GetInt16 fmi3GetUInt16 fmi3GetUInt32 fmi3GetInt64 fmi3GetUInt64
    fmi3SetFloat32 fmi3SetInt8 fmi3SetUInt8 fmi3SetInt16 fmi3SetUInt16 fmi3SetInt32 fmi3SetUInt32 fmi3SetInt64 fmi3SetUInt64
    fmi3GetBoolean fmi3GetString fmi3GetBinary fmi3GetClock fmi3SetBoolean fmi3SetString fmi3SetBinary fmi3SetClock
);
unsupported!(
    fmi3GetFMUState fmi3SetFMUState fmi3SerializedFMUStateSize fmi3SerializeFMUState fmi3DeserializeFMUState
    fmi3GetNumberOfVariableDependencies fmi3GetVariableDependencies fmi3GetDirectionalDerivative fmi3GetAdjointDerivative
    fmi3EnterConfigurationMode fmi3ExitConfigurationMode fmi3EnterEventMode fmi3EnterStepMode fmi3GetOutputDerivatives
    fmi3GetIntervalDecimal fmi3GetIntervalFraction fmi3GetShiftDecimal fmi3GetShiftFraction fmi3SetIntervalDecimal
    fmi3SetIntervalFraction fmi3SetShiftDecimal fmi3SetShiftFraction fmi3EvaluateDiscreteStates fmi3UpdateDiscreteStates
    fmi3EnterContinuousTimeMode fmi3CompletedIntegratorStep fmi3SetTime fmi3SetContinuousStates fmi3GetContinuousStates
    fmi3GetContinuousStateDerivatives fmi3GetEventIndicators fmi3GetNominalsOfContinuousStates fmi3GetNumberOfEventIndicators
    fmi3GetNumberOfContinuousStates fmi3ActivateModelPartition
);
