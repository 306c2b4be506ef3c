//! The command line: arguments, progress, diagnostics and exit codes. Nothing else prints.

mod arguments;
mod batch;
mod check;
mod compare;
mod control;
mod examples;
mod export;
mod single;
mod terminal;
mod validate;

use crate::error::{Error, ErrorKind};
use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::OnceLock;

/// The exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Success = 0,
    Failure = 1,
    Invalid = 2,
    Infeasible = 3,
    Interrupted = 130,
}

impl From<&Error> for Exit {
    fn from(error: &Error) -> Exit {
        match error.kind() {
            ErrorKind::Invalid => Exit::Invalid,
            ErrorKind::Simulation => Exit::Infeasible,
            ErrorKind::Write => Exit::Failure,
        }
    }
}

/// What starts this program again, for an FMU or a task of Slurm, where that is not the running file itself.
static LAUNCHER: OnceLock<PathBuf> = OnceLock::new();

/// The folder of the Python package, when the command is run from there.
static PACKAGE: OnceLock<PathBuf> = OnceLock::new();

/// What Linux gives a main thread. Windows gives an eighth of it, which deeply nested expressions could use up.
const STACK_BYTES: usize = 8 << 20;

fn program() -> std::io::Result<PathBuf> {
    LAUNCHER.get().cloned().map_or_else(std::env::current_exe, Ok)
}

/// Runs the program.
pub fn main() -> ExitCode {
    ExitCode::from(run(std::env::args_os().skip(1).collect(), None, None))
}

/// Runs it on these arguments, and returns its exit code.
pub fn run(words: Vec<OsString>, launcher: Option<PathBuf>, package: Option<PathBuf>) -> u8 {
    let _ = package.map(|package| PACKAGE.set(package));
    let _ = launcher.map(|launcher| LAUNCHER.set(launcher));
    let work = || run_command(&words);
    std::thread::scope(|scope| {
        match cfg!(windows).then(|| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work)) {
            Some(Ok(thread)) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            _ => work(),
        }
    })
}

fn run_command(words: &[OsString]) -> u8 {
    let command = Arguments::parse_from([OsString::from("nmpc-mads")].iter().chain(words)).command;
    let interrupt = terminal::catch_signals(command.keeps_its_best());
    let outcome = match &command {
        Command::Solve(arguments) => single::solve(arguments, false, &interrupt),
        Command::Fit(arguments) => single::solve(arguments, true, &interrupt),
        Command::Simulate(arguments) => single::simulate(arguments, &interrupt),
        Command::Validate(arguments) => validate::validate(arguments),
        Command::Mpc(arguments) => single::mpc(arguments, &interrupt),
        Command::Control(arguments) => control::control(arguments),
        Command::Export(arguments) => export::export(arguments),
        Command::Batch(arguments) => batch::batch(arguments, words, &interrupt),
        Command::Check(arguments) => check::check(arguments, &interrupt),
        Command::Compare(arguments) => compare::compare(arguments),
        Command::Examples { json } => examples::list(*json),
        Command::New { name, from } => examples::new(name, from.as_deref()),
        Command::Schema => terminal::print(&crate::problem::schema()).map(|()| Exit::Success),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "nmpc-mads", &mut script);
            terminal::print(&String::from_utf8_lossy(&script)).map(|()| Exit::Success)
        }
        Command::FmuHost { model_exchange, folder, outputs } => {
            crate::external::fmu::serve(folder, outputs, *model_exchange)
                .map(|()| Exit::Success)
                .map_err(Error::simulation)
        }
    };
    let exit = outcome.unwrap_or_else(|error| {
        terminal::report(&error);
        let was_interrupted =
            error.kind() == ErrorKind::Simulation && interrupt.load(std::sync::atomic::Ordering::Relaxed);
        if was_interrupted { Exit::Interrupted } else { Exit::from(&error) }
    });
    exit as u8
}
