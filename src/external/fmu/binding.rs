//! The C functions of FMI 2.0 and 3.0.
//!
//! Every call here is unsafe for one reason: it trusts the FMU's library to implement the standard's signatures.
//! The user accepts that with `--allow-external`, and the host process contains what goes wrong.

use super::description::{Description, Variable};
use libloading::Library;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io::Write;
use std::path::Path;
use std::ptr::null_mut;

type Handle = *mut c_void;
type FmiResult<T = ()> = Result<T, String>;

const OK: c_int = 0;
const WARNING: c_int = 1;
const DISCARD: c_int = 2;
const FATAL: c_int = 4;
const ASKED_TO_END: &str = "the FMU asked to end the simulation";

/// What model exchange reads as a whole.
#[derive(Clone, Copy)]
pub enum Vector {
    States,
    Nominals,
    Rates,
    Indicators,
}

/// What one round of an event has come to.
pub struct Update {
    pub needs_another: bool,
    pub has_new_nominals: bool,
    /// The time of the next event that the FMU has planned.
    pub next_event: f64,
}

#[derive(Default)]
#[repr(C)]
struct EventInfo {
    flags: [c_int; 5],
    next: f64,
}

#[repr(C)]
struct Callbacks {
    logger: extern "C" fn(Handle, *const c_char, c_int, *const c_char, *const c_char),
    allocate: unsafe extern "C" fn(usize, usize) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    step_finished: *const c_void,
    environment: Handle,
}

extern "C" fn log_3(_: Handle, status: c_int, _category: *const c_char, message: *const c_char) {
    // Logging is on for the causes of errors, which the chatter of a sound run would bury.
    if !message.is_null() && status != OK {
        // SAFETY: the standard passes a C string that is valid during the call.
        let message = unsafe { CStr::from_ptr(message) }.to_string_lossy();
        let _ = writeln!(std::io::stderr(), "[{}] {message}", status_name(status));
    }
}

/// Stable Rust cannot define a variadic function, so arguments after the format are not filled in.
extern "C" fn log_2(
    environment: Handle,
    _instance: *const c_char,
    status: c_int,
    category: *const c_char,
    message: *const c_char,
) {
    log_3(environment, status, category, message);
}

fn status_name(status: c_int) -> &'static str {
    ["OK", "Warning", "Discard", "Error", "Fatal", "Pending"].get(status as usize).unwrap_or(&"an unknown status")
}

fn file_uri(path: &Path) -> String {
    let text = path.to_string_lossy().replace('\\', "/");
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"/:-_.~".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    format!("file:///{}", text.trim_start_matches('/').bytes().map(encode).collect::<String>())
}

/// Calls the library's function of this name, with arguments of these C types.
macro_rules! call {
    ($fmu:expr, $name:expr, ($($argument:expr => $type:ty),*) -> $result:ty) => {{
        let name = format!("fmi{}{}", if $fmu.description.is_version_3 { 3 } else { 2 }, $name);
        // SAFETY: the signature is the standard's for this name, and every pointer outlives the call.
        let result = unsafe { $fmu.library.get::<unsafe extern "C" fn($($type),*) -> $result>(name.as_bytes()).map(|function| function($($argument),*)) };
        result.map(|result| (result, name.clone())).map_err(|_| format!("the FMU has no function {name}"))
    }};
}

/// Calls a function of the instance that returns a status. A warning is still a success.
macro_rules! invoke {
    ($fmu:expr, $name:expr $(, $argument:expr => $type:ty)*) => {
        call!($fmu, $name, ($fmu.handle => Handle $(, $argument => $type)*) -> c_int).and_then(|(status, name)| {
            $fmu.is_lost |= status == FATAL;
            $fmu.has_discarded = status == DISCARD;
            if matches!(status, OK | WARNING) { Ok(()) } else { Err(format!("{name} returned {}", status_name(status))) }
        })
    };
}

/// Expands the body with `$type` as the C type of a variable, and `$suffix` as its functions' suffix.
macro_rules! typed {
    ($fmu:expr, $variable:expr, |$type:ident, $suffix:ident| $body:expr) => {
        typed!(@arms $fmu, $variable, $type, $suffix, $body;
            (false, "Real") => f64 "Real", (false, "Boolean") => c_int "Boolean", (false, _) => c_int "Integer",
            (_, "Float64") => f64 "Float64", (_, "Float32") => f32 "Float32", (_, "Boolean") => u8 "Boolean",
            (_, "Int8") => i8 "Int8", (_, "UInt8") => u8 "UInt8", (_, "Int16") => i16 "Int16", (_, "UInt16") => u16 "UInt16",
            (_, "Int32") => i32 "Int32", (_, "UInt32") => u32 "UInt32", (_, "UInt64") => u64 "UInt64", _ => i64 "Int64")
    };
    (@arms $fmu:expr, $variable:expr, $type:ident, $suffix:ident, $body:expr; $($pattern:pat => $c_type:ident $name:literal),*) => {
        match ($fmu.description.is_version_3, $variable.kind.as_str()) {
            $($pattern => {
                type $type = $c_type;
                let $suffix = $name;
                $body
            })*
        }
    };
}

pub struct Fmu<'a> {
    description: &'a Description,
    library: Library,
    handle: Handle,
    /// The FMU may keep pointers to these for as long as it lives.
    callbacks: Box<Callbacks>,
    strings: [CString; 3],
    is_running: bool,
    /// After a fatal status, no function may be called at all.
    is_lost: bool,
    /// Whether the last call returned `Discard`: it has no result for those arguments, but may have for others.
    pub has_discarded: bool,
}

impl<'a> Fmu<'a> {
    pub fn load(folder: &Path, description: &'a Description) -> FmiResult<Fmu<'a>> {
        let library = super::library::load(&folder.join(description.binary()))?;
        let resources = folder.join("resources");
        let location = if description.is_version_3 {
            format!("{}{}", resources.display(), std::path::MAIN_SEPARATOR)
        } else {
            file_uri(&resources)
        };
        let strings = [&description.identifier, &description.token, &location]
            .map(|text| CString::new(text.as_str()).unwrap_or_default());
        let callbacks = Box::new(Callbacks {
            logger: log_2,
            allocate: libc::calloc,
            free: libc::free,
            step_finished: std::ptr::null(),
            environment: null_mut(),
        });
        Ok(Fmu {
            description,
            library,
            handle: null_mut(),
            callbacks,
            strings,
            is_running: false,
            is_lost: false,
            has_discarded: false,
        })
    }

    fn instantiate(&mut self) -> FmiResult {
        type Text = *const c_char;
        let [name, token, location] = self.strings.each_ref().map(|text| text.as_ptr());
        let is_exchange = self.description.exchange.is_some();
        let (handle, function) = if self.description.is_version_3 && is_exchange {
            call!(self, "InstantiateModelExchange", (name => Text, token => Text, location => Text, false => bool, true => bool,
                null_mut() => Handle, log_3 => extern "C" fn(Handle, c_int, Text, Text)) -> Handle)?
        } else if self.description.is_version_3 {
            call!(self, "InstantiateCoSimulation", (name => Text, token => Text, location => Text, false => bool, true => bool, false => bool, false => bool,
                std::ptr::null() => *const u32, 0 => usize, null_mut() => Handle, log_3 => extern "C" fn(Handle, c_int, Text, Text), null_mut() => Handle) -> Handle)?
        } else {
            call!(self, "Instantiate", (name => Text, c_int::from(!is_exchange) => c_int, token => Text, location => Text, &*self.callbacks => *const Callbacks, 0 => c_int, 1 => c_int) -> Handle)?
        };
        self.handle = handle;
        if handle.is_null() { Err(format!("{function} failed")) } else { Ok(()) }
    }

    fn free(&mut self) {
        if !self.handle.is_null() && !self.is_lost {
            let _ = call!(self, "FreeInstance", (self.handle => Handle) -> ());
        }
        self.handle = null_mut();
    }

    fn terminate(&mut self) -> FmiResult {
        if std::mem::take(&mut self.is_running) { invoke!(self, "Terminate") } else { Ok(()) }
    }

    /// Gives a fresh instance. `Ok(false)` if only a new process can.
    pub fn reset(&mut self) -> FmiResult<bool> {
        if !self.handle.is_null() {
            if self.terminate().and_then(|()| invoke!(self, "Reset")).is_ok() {
                return Ok(true);
            }
            self.free();
            if self.description.is_once_per_process || self.is_lost {
                return Ok(false);
            }
        }
        self.instantiate().map(|()| true)
    }

    pub fn enter_initialisation(&mut self, start: f64) -> FmiResult {
        if self.description.is_version_3 {
            return invoke!(self, "EnterInitializationMode", false => bool, 0.0 => f64, start => f64, false => bool, 0.0 => f64);
        }
        invoke!(self, "SetupExperiment", 0 => c_int, 0.0 => f64, start => f64, 0 => c_int, 0.0 => f64)?;
        invoke!(self, "EnterInitializationMode")
    }

    pub fn exit_initialisation(&mut self) -> FmiResult {
        invoke!(self, "ExitInitializationMode").map(|()| self.is_running = true)
    }

    pub fn step(&mut self, time: f64, length: f64) -> FmiResult {
        let (mut event, mut wants_to_end, mut early, mut reached) = (false, false, false, time);
        let outcome = match self.description.is_version_3 {
            true => invoke!(self, "DoStep", time => f64, length => f64, true => bool, &raw mut event => *mut bool,
                &raw mut wants_to_end => *mut bool, &raw mut early => *mut bool, &raw mut reached => *mut f64),
            false => invoke!(self, "DoStep", time => f64, length => f64, 1 => c_int),
        };
        self.is_running = outcome.is_ok();
        outcome
            .and(if wants_to_end { Err(ASKED_TO_END.into()) } else { Ok(()) })
            .map_err(|cause| format!("{cause} at t = {time}"))
    }

    /// `values` are all of the variable's elements.
    #[allow(clippy::unnecessary_cast, reason = "the cast is needless for one of the types only")]
    pub fn set(&mut self, variable: &Variable, values: &[f64]) -> FmiResult {
        let is_real = matches!(variable.kind.as_str(), "Real" | "Float64" | "Float32");
        let whole = |value: &f64| if variable.kind == "Boolean" { f64::from(*value != 0.0) } else { value.round() };
        let values: Vec<f64> = values.iter().map(|value| if is_real { *value } else { whole(value) }).collect();
        let outcome = typed!(self, variable, |Value, suffix| {
            let (name, own): (_, Vec<Value>) =
                (format!("Set{suffix}"), values.iter().map(|&value| value as Value).collect());
            match self.description.is_version_3 {
                _ if !is_real && own.iter().zip(&values).any(|(own, value)| *own as f64 != *value) => {
                    Err(format!("the type {} has no room", variable.kind))
                }
                true => {
                    invoke!(self, name, &variable.reference => *const u32, 1 => usize, own.as_ptr() => *const Value, own.len() => usize)
                }
                false => {
                    invoke!(self, name, &variable.reference => *const u32, 1 => usize, own.as_ptr() => *const Value)
                }
            }
        });
        self.is_running &= outcome.is_ok();
        outcome.map_err(|cause| {
            format!(
                "{cause} for `{}` = {}",
                variable.name,
                values.iter().map(f64::to_string).collect::<Vec<_>>().join(", ")
            )
        })
    }

    /// `count` is the number of its elements.
    #[allow(clippy::unnecessary_cast, reason = "the cast is needless for one of the types only")]
    pub fn get(&mut self, variable: &Variable, count: usize) -> FmiResult<Vec<f64>> {
        let outcome = typed!(self, variable, |Value, suffix| {
            let (name, mut values) = (format!("Get{suffix}"), vec![Value::default(); count]);
            match self.description.is_version_3 {
                true => invoke!(self, name, &variable.reference => *const u32, 1 => usize, values.as_mut_ptr() => *mut Value, count => usize),
                false => invoke!(self, name, &variable.reference => *const u32, 1 => usize, values.as_mut_ptr() => *mut Value),
            }
            .map(|()| values.into_iter().map(|value| value as f64).collect())
        });
        self.is_running &= outcome.is_ok();
        outcome.map_err(|cause| format!("{cause} for `{}`", variable.name))
    }

    /// For the functions that change its mode, and take no arguments.
    pub fn enter(&mut self, function: &str) -> FmiResult {
        invoke!(self, function)
    }

    pub fn set_point(&mut self, time: f64, states: &[f64]) -> FmiResult {
        invoke!(self, "SetTime", time => f64)?;
        if states.is_empty() {
            Ok(())
        } else {
            invoke!(self, "SetContinuousStates", states.as_ptr() => *const f64, states.len() => usize)
        }
    }

    pub fn read(&mut self, vector: Vector, out: &mut [f64]) -> FmiResult {
        let name = match vector {
            _ if out.is_empty() => return Ok(()),
            Vector::States => "GetContinuousStates",
            Vector::Nominals => "GetNominalsOfContinuousStates",
            Vector::Rates if self.description.is_version_3 => "GetContinuousStateDerivatives",
            Vector::Rates => "GetDerivatives",
            Vector::Indicators => "GetEventIndicators",
        };
        invoke!(self, name, out.as_mut_ptr() => *mut f64, out.len() => usize)
    }

    /// The numbers of continuous states and of event indicators.
    pub fn counts(&mut self) -> FmiResult<(usize, usize)> {
        let (mut states, mut indicators) =
            self.description.exchange.as_ref().map_or((0, 0), |own| (own.states.len(), own.indicators));
        if self.description.is_version_3 {
            invoke!(self, "GetNumberOfContinuousStates", &raw mut states => *mut usize)?;
            invoke!(self, "GetNumberOfEventIndicators", &raw mut indicators => *mut usize)?;
        }
        Ok((states, indicators))
    }

    /// Returns whether it asks for an event.
    pub fn complete_step(&mut self) -> FmiResult<bool> {
        // Either version's Boolean fits in these, and reads as not 0.
        let (mut event, mut ends): (c_int, c_int) = (0, 0);
        match self.description.is_version_3 {
            true => {
                invoke!(self, "CompletedIntegratorStep", true => bool, &raw mut event => *mut c_int, &raw mut ends => *mut c_int)?
            }
            false => {
                invoke!(self, "CompletedIntegratorStep", 1 => c_int, &raw mut event => *mut c_int, &raw mut ends => *mut c_int)?
            }
        }
        if ends == 0 { Ok(event != 0) } else { Err(ASKED_TO_END.into()) }
    }

    pub fn update(&mut self) -> FmiResult<Update> {
        let mut info = EventInfo::default();
        let EventInfo { flags: [again, ends, nominals, values, is_planned], next } = &mut info;
        match self.description.is_version_3 {
            true => {
                invoke!(self, "UpdateDiscreteStates", again => *mut c_int, ends => *mut c_int, nominals => *mut c_int,
                values => *mut c_int, is_planned => *mut c_int, next => *mut f64)?
            }
            false => invoke!(self, "NewDiscreteStates", &raw mut info => *mut EventInfo)?,
        }
        let [needs_another, ends, has_new_nominals, _, is_planned] = info.flags.map(|flag| flag != 0);
        let next_event = if is_planned { info.next } else { f64::INFINITY };
        if ends { Err(ASKED_TO_END.into()) } else { Ok(Update { needs_another, has_new_nominals, next_event }) }
    }
}

impl Drop for Fmu<'_> {
    fn drop(&mut self) {
        let _ = self.terminate();
        self.free();
    }
}
