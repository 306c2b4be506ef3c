//! The command line: arguments, progress, diagnostics and exit codes. Nothing else prints.

mod arguments;
mod batch;
mod check;
mod control;
mod line;
mod single;
mod terminal;
mod validate;

use crate::error::{Error, ErrorKind, Result};
use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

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

/// Runs the program.
pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let interrupt = terminal::catch_signals(command.keeps_its_best());
    let outcome = match &command {
        Command::Solve(arguments) => single::solve(arguments, &interrupt),
        Command::Simulate(arguments) => single::simulate(arguments, &interrupt),
        Command::Validate(arguments) => validate::validate(arguments),
        Command::Mpc(arguments) => single::mpc(arguments, &interrupt),
        Command::Control(arguments) => control::control(arguments),
        Command::Batch(arguments) => batch::batch(arguments, &interrupt),
        Command::Check(arguments) => check::check(arguments, &interrupt),
        Command::New { name } => new(name),
        Command::Schema => terminal::print(&crate::problem::schema()).map(|()| Exit::Success),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "nmpc-mads", &mut script);
            terminal::print(&String::from_utf8_lossy(&script)).map(|()| Exit::Success)
        }
        Command::FmuHost { folder, outputs } => {
            crate::external::fmu::serve(folder, outputs).map(|()| Exit::Success).map_err(Error::simulation)
        }
    };
    let exit = outcome.unwrap_or_else(|error| {
        terminal::report(&error);
        let was_interrupted =
            error.kind() == ErrorKind::Simulation && interrupt.load(std::sync::atomic::Ordering::Relaxed);
        if was_interrupted { Exit::Interrupted } else { Exit::from(&error) }
    });
    ExitCode::from(exit as u8)
}

fn new(name: &Path) -> Result<Exit> {
    let mut path = name.as_os_str().to_owned();
    path.push(if name.extension().is_some_and(|extension| extension == "toml") { "" } else { ".toml" });
    let path = PathBuf::from(path);
    if path.symlink_metadata().is_ok() {
        return Err(Error::in_file(&path, "already exists, and was left as it is"));
    }
    let write = |folder: &Path| {
        std::fs::create_dir_all(folder)?;
        let written = std::fs::File::create_new(&path)?.write_all(include_bytes!("template.toml"));
        written.inspect_err(|_| drop(std::fs::remove_file(&path)))
    };
    write(path.parent().unwrap_or(Path::new(""))).map_err(|cause| Error::write(&path, cause))?;
    terminal::say(&format!("Wrote {0}. Solve it with: nmpc-mads solve {0}\n", path.display())).map(|()| Exit::Success)
}
