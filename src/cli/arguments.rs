//! The commands and their flags.

use crate::batch::{Draw, Recipe, Shard, Sweep};
use crate::error::Result;
use crate::model::Role;
use crate::output::safe_file_name;
use crate::problem::Override;
use crate::solution::read_json;
use crate::solve::{Options, Problem};
use clap::{Args, Parser, Subcommand, value_parser};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

#[derive(Parser)]
#[command(
    name = "nmpc-mads",
    version,
    about,
    after_help = "\
Examples:
  nmpc-mads new cart && nmpc-mads solve cart.toml
  nmpc-mads batch cart.toml --sweep mass=1:3:21
  nmpc-mads check cart.toml --baseline baselines --update

Exit codes: 0 success, 1 a regression or a failure to write, 2 an invalid file or command line,
3 no feasible point or a model that cannot be simulated, 130 interrupted."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Optimise a problem, and write its results
    #[command(after_help = "\
Examples:
  nmpc-mads new rocket --from rocket
  nmpc-mads solve rocket.toml
  nmpc-mads solve rocket.toml --set inputs.thrust.intervals=8 --warm-start results/rocket/solution.json")]
    Solve(Solve),
    /// Fit a problem's variables to its [data], as solve does
    #[command(after_help = "\
Example:
  nmpc-mads new heater --from heater && nmpc-mads fit heater.toml")]
    Fit(Solve),
    /// Simulate the guess or a stored plan, and write the same files
    #[command(after_help = "\
Example:
  nmpc-mads new rocket --from rocket && nmpc-mads solve rocket.toml
  nmpc-mads simulate rocket.toml --plan results/rocket/solution.json --set cd=0.6 --out results/windy")]
    Simulate(Simulate),
    /// Check files without simulating, and describe what would be searched
    #[command(after_help = "\
Example:
  nmpc-mads new cart && nmpc-mads validate *.toml")]
    Validate(Validate),
    /// Run the closed loop against a simulated plant
    #[command(after_help = "\
Budgets apply to each step.

Example:
  nmpc-mads new cart_pole --from mpc/cart_pole
  nmpc-mads mpc cart_pole.toml --set mpc.steps=100 --max-time 0.5")]
    Mpc(Mpc),
    /// Be the controller: one JSON line in per measurement, and one out
    #[command(after_help = "\
Budgets apply to each step.

Example:
  nmpc-mads new oscillator --from van_der_pol
  echo '{\"t\": 0, \"state\": {\"x1\": 0, \"x2\": 1}}' | nmpc-mads control oscillator.toml")]
    Control(Control),
    /// Write the controller as an FMU, for a simulation tool
    #[command(after_help = "\
Budgets apply to each step.

Example:
  nmpc-mads new heater --from plant/heater
  nmpc-mads export heater.toml --out controller.fmu --fmi 3")]
    Export(Export),
    /// Run many solves or replays, with one summary table
    #[command(after_help = "\
Run again, a batch does only the cases that are missing or have changed.

Examples:
  nmpc-mads new cart
  nmpc-mads batch cart.toml --sweep mass=1:3:5 --sweep drag=0.1,0.3 --seeds 2
  nmpc-mads new rocket --from rocket_ranges && nmpc-mads solve rocket.toml
  nmpc-mads batch rocket.toml --plan results/rocket/solution.json --sample 1000
  nmpc-mads batch cart.toml --sample 8 --draw mass=normal:2:0.1 --slurm --shards 2 --sbatch=--time=10")]
    Batch(Batch),
    /// Compare solutions with stored ones
    #[command(after_help = "\
Examples:
  nmpc-mads new cart
  nmpc-mads check *.toml --baseline baselines --update
  nmpc-mads check *.toml --baseline baselines --junit check.xml")]
    Check(Check),
    /// Draw the results of earlier runs on the same axes
    #[command(after_help = "\
Example:
  nmpc-mads new oscillator --from van_der_pol
  nmpc-mads solve oscillator.toml --out held
  nmpc-mads solve oscillator.toml --out ramped --set inputs.u.kind=linear
  nmpc-mads compare held ramped")]
    Compare(Compare),
    /// Write a problem file to start from: a commented one, or an example
    #[command(after_help = "Examples:\n  nmpc-mads new cart\n  nmpc-mads new heater --from plant/heater")]
    New {
        /// The file to create; `.toml` is added if it is missing
        name: PathBuf,
        /// Copy this example, with its data files
        #[arg(long, value_name = "EXAMPLE")]
        from: Option<String>,
    },
    /// List the problems that are built in
    #[command(after_help = "Example:\n  nmpc-mads examples")]
    Examples {
        /// Print them as JSON
        #[arg(long)]
        json: bool,
    },
    /// Print the JSON Schema of problem files
    #[command(after_help = "Example:\n  nmpc-mads schema > problem.schema.json")]
    Schema,
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(nmpc-mads completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    #[command(hide = true)]
    FmuHost {
        #[arg(long)]
        model_exchange: bool,
        folder: PathBuf,
        outputs: Vec<String>,
    },
}

impl Command {
    /// Whether an interrupt should let the command finish up, and not end it at once.
    pub fn keeps_its_best(&self) -> bool {
        match self {
            Command::Simulate(arguments) => arguments.common.allow_external,
            other => matches!(
                other,
                Command::Solve(_) | Command::Fit(_) | Command::Mpc(_) | Command::Batch(_) | Command::Check(_)
            ),
        }
    }
}

#[derive(Args)]
pub struct Common {
    /// Change a constant or a dotted key, such as inputs.thrust.intervals=8. A constant changes in every scenario
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<Override>,
    /// Seed every random choice
    #[arg(long, value_name = "N", value_parser = value_parser!(i64).range(0..))]
    pub seed: Option<i64>,
    /// The most threads, or workers of an external model [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Let the problem run the program or FMU that it names
    #[arg(long)]
    pub allow_external: bool,
    /// Print the result as JSON on standard output
    #[arg(long)]
    pub json: bool,
    /// Print no progress or summary, only warnings and errors
    #[arg(long, short)]
    pub quiet: bool,
}

#[derive(Args, Default)]
pub struct Search {
    /// How hard to look beyond the first optimum
    #[arg(long, value_parser = ["quick", "normal", "thorough"])]
    effort: Option<String>,
    /// Stop after this many simulations
    #[arg(long, value_name = "N")]
    max_simulations: Option<f64>,
    /// Stop after this many seconds
    #[arg(long, value_name = "SECONDS")]
    max_time: Option<f64>,
    /// Stop at a feasible cost this good
    #[arg(long, value_name = "COST", allow_hyphen_values = true)]
    target: Option<f64>,
    /// Start from an earlier solution, which may have other intervals or input kinds
    #[arg(long, value_name = "SOLUTION")]
    warm_start: Option<PathBuf>,
}

#[derive(Args)]
pub struct Output {
    /// The folder for the results [default: results/<name>]
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,
}

#[derive(Args)]
pub struct Solve {
    /// The problem file
    pub problem: PathBuf,
    /// Reuse the external model's answers from a run that was stopped
    #[arg(long)]
    pub resume: bool,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Simulate {
    /// The problem file
    pub problem: PathBuf,
    /// The plan to simulate in place of the guess
    #[arg(long, value_name = "SOLUTION")]
    pub plan: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Validate {
    /// The problem files
    #[arg(required = true)]
    pub problems: Vec<PathBuf>,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Mpc {
    /// The problem file
    pub problem: PathBuf,
    /// Solve every step from the file's guess, to see what warm starts save
    #[arg(long)]
    pub cold: bool,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Control {
    /// The problem file
    pub problem: PathBuf,
    /// Save the estimate, the plan and the delayed past here after each step, and resume from them
    #[arg(long, value_name = "FILE")]
    pub state: Option<PathBuf>,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Export {
    /// The problem file
    pub problem: PathBuf,
    /// The FMU to write [default: the problem file's name with .fmu, in the current folder]
    #[arg(long, short, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// The version of the standard, 2 or 3
    #[arg(long, value_name = "VERSION", default_value_t = 2, value_parser = value_parser!(u8).range(2..=3))]
    pub fmi: u8,
    /// A build of the C library. Repeat it for each platform [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    pub library: Vec<PathBuf>,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Batch {
    /// The problem files
    #[arg(required = true)]
    pub problems: Vec<PathBuf>,
    /// Vary a key over a,b,c or first:last:count. Several sweeps give a grid
    #[arg(long, value_name = "KEY=VALUES")]
    pub sweep: Vec<Sweep>,
    /// A CSV file with a column per key and a row per case
    #[arg(long, value_name = "CSV")]
    pub cases: Option<PathBuf>,
    /// Solve each case with this many seeds, counting from --seed
    #[arg(long, value_name = "N", conflicts_with = "plan", value_parser = value_parser!(u32).range(1..))]
    pub seeds: Option<u32>,
    /// Draw this many random cases: as --draw says, or else from the file's [uncertain]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub sample: Option<u32>,
    /// How to draw a key: uniform:low:high or normal:mean:deviation
    #[arg(long, value_name = "KEY=LAW", requires = "sample")]
    pub draw: Vec<Draw>,
    /// Replay this plan in every case, and solve none
    #[arg(long, value_name = "SOLUTION", conflicts_with_all = ["warm_start", "target", "max_time", "max_simulations", "effort"])]
    pub plan: Option<PathBuf>,
    /// Run only every nth case, from the ith, counting from 1. The last shard to end writes the summary
    #[arg(long, value_name = "I/N", conflicts_with = "slurm")]
    pub shard: Option<Shard>,
    /// Submit the shards as a Slurm job array, wait, and merge
    #[arg(long)]
    pub slurm: bool,
    /// How many tasks the job array has [default: 16]
    #[arg(long, value_name = "N", requires = "slurm", value_parser = value_parser!(u32).range(1..))]
    pub shards: Option<u32>,
    /// One option for sbatch, as in --sbatch=--partition=short. Repeatable
    #[arg(long, value_name = "OPTION", requires = "slurm", allow_hyphen_values = true)]
    pub sbatch: Vec<String>,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Check {
    /// The problem files
    #[arg(required = true)]
    pub problems: Vec<PathBuf>,
    /// The folder of baselines, each named after its problem file
    #[arg(long, value_name = "DIR")]
    pub baseline: PathBuf,
    /// Rewrite the baselines
    #[arg(long)]
    pub update: bool,
    /// The relative change in cost that counts
    #[arg(long, value_name = "SHARE", default_value = "1e-4", value_parser = non_negative)]
    pub tolerance: f64,
    /// Added to that, for costs near zero
    #[arg(long, value_name = "COST", default_value = "1e-7", value_parser = non_negative)]
    pub absolute_tolerance: f64,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Also write each fresh solution's files, in a folder of its own under this one
    #[arg(long, short, value_name = "DIR")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub search: Search,
    #[command(flatten)]
    pub common: Common,
}

#[derive(Args)]
pub struct Compare {
    /// The folders of results of `solve`, `simulate` or `mpc`
    #[arg(required = true, num_args = 2..=7, value_name = "RUN")]
    pub runs: Vec<PathBuf>,
    #[command(flatten)]
    pub output: Output,
    /// Print each run's verdict as JSON on standard output
    #[arg(long)]
    pub json: bool,
    /// Print no summary
    #[arg(long, short)]
    pub quiet: bool,
}

fn non_negative(text: &str) -> std::result::Result<f64, &'static str> {
    text.parse().ok().filter(|value: &f64| *value >= 0.0 && value.is_finite()).ok_or("expected a number, 0 or more")
}

impl Batch {
    pub fn recipe(&self) -> Recipe {
        Recipe {
            rows: self.cases.clone(),
            sweeps: self.sweep.clone(),
            sample: self.sample,
            draws: self.draw.clone(),
            seeds: self.seeds,
        }
    }
}

impl Output {
    pub fn folder(&self, name: &str) -> PathBuf {
        self.out.clone().unwrap_or_else(|| Path::new("results").join(safe_file_name(name)))
    }
}

impl Common {
    /// Flags are overrides like any other, so they are checked in the same place. A controller's budgets are per step.
    pub fn overrides(&self, search: &Search, role: Role) -> Vec<Override> {
        let table = if role == Role::OpenLoop { "solver" } else { "mpc" };
        let budgets = [
            (table, "max_simulations", search.max_simulations),
            (table, "max_time", search.max_time),
            ("solver", "target", search.target),
        ];
        let flags = budgets
            .into_iter()
            .filter_map(|(table, key, value)| Some(Override { key: format!("{table}.{key}"), value: value?.into() }));
        let seed = self.seed.map(|seed| Override { key: "solver.seed".into(), value: seed.into() });
        let effort =
            search.effort.as_deref().map(|effort| Override { key: "solver.effort".into(), value: effort.into() });
        self.set.iter().cloned().chain(flags).chain(seed).chain(effort).collect()
    }

    pub fn load(&self, path: &Path, search: &Search, role: Role) -> Result<Problem> {
        Problem::open(path, &self.overrides(search, role), role)
    }

    pub fn options(&self, search: &Search, interrupt: &Arc<AtomicBool>) -> Result<Options> {
        Ok(Options {
            threads: self.threads.map(usize::from),
            allow_external: self.allow_external,
            interrupt: interrupt.clone(),
            warm_start: search
                .warm_start
                .as_ref()
                .map(|path| read_json(path).map(|plan| (plan, path.clone())))
                .transpose()?,
            host: super::program().ok(),
            ..Options::default()
        })
    }
}
