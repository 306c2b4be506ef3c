//! The controller.

use crate::block::Block;
use crate::boundary::{self, Destination, array, c_text, check_length, copy_signal, given, handle, status, value};
use crate::problem::nmpc_problem;
use crate::status::{Failure, NMPC_ERROR_INTERNAL, NMPC_OK, Result, status_of};
use nmpc_mads::Controller;
use std::ffi::{CString, c_char, c_int};

/// What a step is given: the entries of `[measurements]`, or else the states.
pub const NMPC_READINGS: c_int = 0;
/// What a step returns.
pub const NMPC_INPUTS: c_int = 1;
/// What can be predicted.
pub const NMPC_STATES: c_int = 2;
/// The states and then the estimated constants. There are none without `[measurements]`.
pub const NMPC_ESTIMATES: c_int = 3;
/// What can be set.
pub const NMPC_CONSTANTS: c_int = 4;

/// A model predictive controller, with the problem's estimator if it has one.
#[allow(non_camel_case_types)]
pub struct nmpc_controller {
    block: Block,
    /// By the number of the list.
    names: [Vec<CString>; 5],
    /// The texts that have been lent.
    message: CString,
    json: CString,
    warnings: CString,
    /// Set during a call, so that it stays set after a panic.
    is_broken: bool,
}

impl nmpc_controller {
    fn of(nmpc_problem { problem, options }: &nmpc_problem) -> Result<nmpc_controller> {
        let block = Block::new(Controller::new(problem, options)?)?;
        let (ports, [message, json, warnings]) = (&block.ports, <[CString; 3]>::default());
        let names = [&ports.readings, &ports.inputs, &ports.states, &ports.estimates, &ports.constants]
            .map(|list| list.iter().map(|port| c_text(&port.name)).collect());
        Ok(nmpc_controller { block, names, message, json, warnings, is_broken: false })
    }

    fn list(&self, list: c_int) -> Result<&[CString]> {
        let names = usize::try_from(list).ok().and_then(|list| self.names.get(list));
        names.map(Vec::as_slice).ok_or_else(|| Failure::invalid(format!("{list} is not a list, such as NMPC_INPUTS")))
    }

    fn check(&self) -> Result<&Self> {
        let failure = || Failure {
            status: NMPC_ERROR_INTERNAL,
            message: "this controller has had a fault, and can only be closed".into(),
        };
        if self.is_broken { Err(failure()) } else { Ok(self) }
    }
}

fn reading(controller: Option<&nmpc_controller>) -> Result<&nmpc_controller> {
    given(controller, "controller")?.check()
}

fn changing<T>(
    controller: Option<&mut nmpc_controller>,
    work: impl FnOnce(&mut nmpc_controller) -> Result<T>,
) -> Result<T> {
    let own = given(controller, "controller")?;
    own.check()?;
    own.is_broken = true;
    let result = work(own);
    own.is_broken = false;
    result
}

/// The body of a function that changes a controller, and has nothing to return.
fn command(controller: Option<&mut nmpc_controller>, work: impl FnOnce(&mut Block) -> Result<()>) -> c_int {
    status(|| changing(controller, |own| work(&mut own.block)).map(|()| NMPC_OK))
}

/// The body of a function that lends a text.
fn lend(
    controller: Option<&mut nmpc_controller>,
    work: impl FnOnce(&mut nmpc_controller) -> Result<&CString>,
) -> *const c_char {
    value(std::ptr::null(), || changing(controller, |own| Ok(work(own)?.as_ptr())))
}

/// Leaves a text where it is if it has not changed, so that a pointer to it stays good.
fn kept<'t>(place: &'t mut CString, text: &str) -> &'t CString {
    if place.as_bytes() != text.as_bytes() {
        *place = c_text(text);
    }
    place
}

/// The controller of a problem file. If that has `[data]`, its variables are fitted first.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_open(path: *const c_char) -> Option<Box<nmpc_controller>> {
    // SAFETY: the header's contract.
    handle(|| nmpc_controller::of(&unsafe { nmpc_problem::open(path) }?))
}

/// The same from the text of a file. Its paths are relative to `folder`, or to the current folder if that is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_parse(
    text: *const c_char,
    folder: *const c_char,
) -> Option<Box<nmpc_controller>> {
    // SAFETY: the header's contract.
    handle(|| nmpc_controller::of(&unsafe { nmpc_problem::parse(text, folder) }?))
}

/// The same from a problem, whose settings may have been changed.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_new(problem: Option<&nmpc_problem>) -> Option<Box<nmpc_controller>> {
    handle(|| nmpc_controller::of(given(problem, "problem")?))
}

/// Frees it. NULL is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_close(controller: Option<Box<nmpc_controller>>) {
    boundary::close(controller);
}

/// Plans from the readings of the time `t`, and writes the inputs to apply now. Both are in the file's order.
///
/// A NaN is a missing reading. Only an estimator can do without one, so a state that is missing is an error.
/// It returns 0, or above 0 if the inputs are usable but the plan is not known to be feasible.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_step(
    controller: Option<&mut nmpc_controller>,
    t: f64,
    readings: *const f64,
    n_readings: usize,
    inputs: *mut f64,
    n_inputs: usize,
) -> c_int {
    status(|| {
        changing(controller, |nmpc_controller { block, .. }| {
            check_length("n_readings", n_readings, block.ports.readings.len())?;
            check_length("n_inputs", n_inputs, block.ports.inputs.len())?;
            // SAFETY: the header's contract.
            let (readings, inputs) =
                unsafe { (array(readings, n_readings, "readings")?, Destination::new(inputs, n_inputs, "inputs")?) };
            let step = block.step(t, readings)?;
            inputs.fill(step.inputs.values().copied());
            Ok(status_of(step))
        })
    })
}

/// Does all of the next step that needs no reading, so that it answers sooner. Its answer is the same either way.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_prepare(controller: Option<&mut nmpc_controller>) -> c_int {
    command(controller, |block| {
        block.controller.prepare();
        Ok(())
    })
}

/// The length of a list, such as NMPC_INPUTS. Each element of an array counts. It never changes.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_count(controller: Option<&nmpc_controller>, list: c_int) -> c_int {
    status(|| boundary::count(reading(controller)?.list(list)?.len()))
}

/// The name of an entry of a list, counted from 0, such as "flow" or "x[2]". It lasts as long as the controller.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_name(
    controller: Option<&nmpc_controller>,
    list: c_int,
    index: usize,
) -> *const c_char {
    value(std::ptr::null(), || {
        let names = reading(controller)?.list(list)?;
        let beyond = || Failure::invalid(format!("`index` is {index}, and the list has {} name(s)", names.len()));
        Ok(names.get(index).ok_or_else(beyond)?.as_ptr())
    })
}

/// The time that the file expects between two steps, in its own unit.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_period(controller: Option<&nmpc_controller>) -> f64 {
    value(f64::NAN, || Ok(reading(controller)?.block.ports.period))
}

/// The value that the file, or else `nmpc_controller_set`, gives a constant.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_constant(controller: Option<&nmpc_controller>, name: *const c_char) -> f64 {
    value(f64::NAN, || {
        // SAFETY: the header's contract.
        let name = unsafe { boundary::text(name, "name") }?;
        let port = reading(controller)?.block.ports.constants.iter().find(|port| port.name == name);
        Ok(port.ok_or_else(|| Failure::invalid(format!("`{name}` is not a constant")))?.start)
    })
}

/// Changes a constant, in every scenario, from the next step on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_set(
    controller: Option<&mut nmpc_controller>,
    name: *const c_char,
    value: f64,
) -> c_int {
    // SAFETY: the header's contract.
    command(controller, |block| block.set(&[(unsafe { boundary::text(name, "name") }?, value)]))
}

/// Gives the next step a forecast of `n` points. It replaces a table of one argument from its first point on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_forecast(
    controller: Option<&mut nmpc_controller>,
    table: *const c_char,
    x: *const f64,
    y: *const f64,
    n: usize,
) -> c_int {
    // SAFETY: the header's contract.
    command(controller, |block| unsafe {
        block.forecast(boundary::text(table, "table")?, array(x, n, "x")?, array(y, n, "y")?)
    })
}

/// Tells the next step what the plant has really had since the last. A NaN stands for the controller's own answer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_applied(
    controller: Option<&mut nmpc_controller>,
    inputs: *const f64,
    n_inputs: usize,
) -> c_int {
    command(controller, |block| {
        check_length("n_inputs", n_inputs, block.ports.inputs.len())?;
        // SAFETY: the header's contract.
        block.note_applied(unsafe { array(inputs, n_inputs, "inputs") }?)
    })
}

/// Writes the mean of each of NMPC_ESTIMATES, and its standard deviation unless `spreads` is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_estimate(
    controller: Option<&nmpc_controller>,
    means: *mut f64,
    spreads: *mut f64,
    n: usize,
) -> c_int {
    status(|| {
        let Block { controller, ports, .. } = &reading(controller)?.block;
        check_length("n", n, ports.estimates.len())?;
        let n_spreads = if spreads.is_null() { 0 } else { n };
        // SAFETY: the header's contract.
        let (means, spreads) =
            unsafe { (Destination::new(means, n, "means")?, Destination::new(spreads, n_spreads, "spreads")?) };
        means.fill(controller.estimates().map(|(mean, _)| mean));
        spreads.fill(controller.estimates().map(|(_, spread)| spread));
        Ok(NMPC_OK)
    })
}

/// Copies where the last step expects a state to go in the first scenario, and returns the number of points, which may differ
/// from step to step. With a `capacity` of 0, it only returns that.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_predicted(
    controller: Option<&nmpc_controller>,
    state: *const c_char,
    times: *mut f64,
    values: *mut f64,
    capacity: usize,
) -> c_int {
    // SAFETY: the header's contract.
    status(|| unsafe {
        let state = boundary::text(state, "state")?;
        let points = reading(controller)?.block.controller.predicted(state);
        copy_signal(
            &points.ok_or_else(|| Failure::invalid(format!("`{state}` is not a state")))?,
            times,
            values,
            capacity,
        )
    })
}

/// Why the last step returned more than 0, or "". The text lasts until this is called after another step.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_message(controller: Option<&mut nmpc_controller>) -> *const c_char {
    lend(controller, |own| Ok(kept(&mut own.message, own.block.answer()?.message.as_deref().unwrap_or_default())))
}

/// The warnings about the file and those of the last step, one on each line, or "". The text lasts until this is called again.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_warnings(controller: Option<&mut nmpc_controller>) -> *const c_char {
    lend(controller, |own| {
        let of_step = own.block.answer().map_or(&[][..], |step| &step.warnings);
        Ok(kept(&mut own.warnings, &[&own.block.controller.warnings(), of_step].concat().join("\n")))
    })
}

/// The last answer as the command `control` prints it, with its cost, its times and its plan. The text lasts until this is
/// called after another step.
#[unsafe(no_mangle)]
pub extern "C" fn nmpc_controller_json(controller: Option<&mut nmpc_controller>) -> *const c_char {
    lend(controller, |own| Ok(kept(&mut own.json, &serde_json::json!(own.block.answer()?).to_string())))
}

/// Writes the controller as of its last step to a file, as `control --state` does. The file is replaced whole or not at all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_save(controller: Option<&mut nmpc_controller>, path: *const c_char) -> c_int {
    // SAFETY: the header's contract.
    command(controller, |block| Ok(block.controller.save(unsafe { boundary::path(path, "path") }?)?))
}

/// Goes on from such a file. It forgets its own steps, and all constants and forecasts but those in the file.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmpc_controller_resume(
    controller: Option<&mut nmpc_controller>,
    path: *const c_char,
) -> c_int {
    // SAFETY: the header's contract.
    command(controller, |block| block.resume(&unsafe { boundary::path(path, "path") }?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_controller_that_has_panicked_refuses_further_calls() {
        let text = c"time.end = 1\nstates.x = 1\ninputs.u = { kind = 'hold', intervals = 2 }\ndynamics.x = 'u'\ncost.running = 'x^2 + u^2'";
        // SAFETY: the text ends with a zero byte, and the folder may be null.
        let mut controller = unsafe { nmpc_controller_parse(text.as_ptr(), std::ptr::null()) };
        assert_eq!(nmpc_controller_prepare(controller.as_deref_mut()), NMPC_OK);
        assert_eq!(command(controller.as_deref_mut(), |_| panic!("halfway")), NMPC_ERROR_INTERNAL);
        assert_eq!(nmpc_controller_prepare(controller.as_deref_mut()), NMPC_ERROR_INTERNAL);
        nmpc_controller_close(controller);
    }
}
