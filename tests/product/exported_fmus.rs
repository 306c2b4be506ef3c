//! `export`. Our own importer runs the FMUs here, on every platform, and FMPy does in `tests/system`.

use crate::c_library::TANK;
use crate::closed_loop::converse;
use crate::support::{PROGRAM, Run, Scratch, assert_near, c_library, installed};
use std::io::Read;
use std::path::Path;
use std::process::Command;

fn export(scratch: &Scratch, flags: &str) -> Run {
    scratch.command(&format!("export p.toml --json {flags} --library")).arg(c_library()).output().unwrap().into()
}

fn entries(scratch: &Scratch, name: &str) -> Vec<(String, Vec<u8>)> {
    let mut archive = zip::ZipArchive::new(std::fs::File::open(scratch.path(name)).unwrap()).unwrap();
    let entry = |index: usize| {
        let (mut entry, mut bytes) = (archive.by_index(index).ok()?, Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        Some((entry.enclosed_name()?.to_str()?.replace('\\', "/"), bytes))
    };
    (0..).map_while(entry).collect()
}

#[test]
fn an_fmu_answers_as_the_command_does_without_its_folder() {
    let (scratch, elsewhere) = (Scratch::new(), Scratch::new());
    elsewhere.write("démand.csv", "t,y\n0,0\n99,0.5\n");
    let table = format!("{{ file = '{}', x = 't', y = 'y' }}", elsewhere.path("démand.csv").display());
    scratch.write("p.toml", TANK.replace("{ x = [0, 1000], y = [0, 0] }", &table));
    let line = |k: i32| format!(r#"{{"t": {}, "measured": {{"level": 1, "twice": 2}}}}"#, 0.5 * f64::from(k));
    let original = scratch.read("p.toml");
    scratch.write(
        "p.toml",
        original.replace("goal = 1,", "goal = 1.1,").replace("intervals = 20", "intervals = 20, guess = 0.2"),
    );
    let answers = converse(&scratch, &[0, 1, 2, 3].map(line).each_ref().map(String::as_str));
    scratch.write("p.toml", original);
    for version in [2, 3] {
        let run =
            export(&scratch, &format!("--fmi {version} --out out/{version}.fmu --set inputs.pump.guess=0.2")).exits(0);
        assert_eq!(run.field("parameters"), serde_json::json!(["goal", "leak"]));
    }
    drop(elsewhere);
    for version in [2, 3] {
        let model =
            "inputs = { level = 1, twice = 2 }, parameters.goal = 1.1, outputs = ['pump', 'status'], step = 0.125";
        scratch.write("q.toml", format!("time.end = 2\nexternal = {{ fmu = 'out/{version}.fmu', {model} }}"));
        scratch.run("simulate q.toml --allow-external -o run").exits(0);
        let [times, pump, status] = ["t", "pump", "status"].map(|name| scratch.column("run/trajectory.csv", name));
        for (k, answer) in (0..).zip(&answers) {
            let row = times.iter().position(|&time| time >= 0.5 * f64::from(k) + 0.2).unwrap();
            assert_near(pump[row], answer["inputs"]["pump"].as_f64().unwrap(), 1e-12);
            assert_eq!(status[row], 0.0);
        }
    }
}

/// The header of a library for another platform, and the name that tells ours.
fn foreign_library(start: &[u8], fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = [start, &[0; 200], b"nmpc_controller_open"].concat();
    fields.iter().for_each(|(at, field)| bytes[*at..][..field.len()].copy_from_slice(field));
    bytes
}

#[test]
fn each_library_goes_to_the_folder_of_its_platform() {
    let scratch = Scratch::with(TANK);
    scratch.write("arm", foreign_library(b"\x7fELF", &[(18, &[0xb7, 0])]));
    scratch.write("pc", foreign_library(b"\x7fELF", &[(18, &[0x3e, 0])]));
    scratch.write("windows", foreign_library(b"MZ", &[(0x3c, &[0x80]), (0x80, b"PE\0\0\x64\x86")]));
    scratch.write("apple", foreign_library(b"\xcf\xfa\xed\xfe\x0c\0\0\x01", &[]));
    let places = |flags: &str| {
        scratch.run(&format!("export p.toml -o 1~a.fmu --library arm --library windows {flags}")).exits(0);
        let source = |bytes: &[u8]| {
            ["arm", "pc", "windows", "apple"]
                .into_iter()
                .find(|name| std::fs::read(scratch.path(name)).unwrap() == bytes)
        };
        let place =
            |(name, bytes): (String, Vec<u8>)| Some(format!("{} {}", name.strip_prefix("binaries/")?, source(&bytes)?));
        let mut places: Vec<String> = entries(&scratch, "1 a.fmu").into_iter().filter_map(place).collect();
        places.sort();
        places.join(", ").replace("controller_1_a", "*")
    };
    assert_eq!(places(""), "aarch64-linux/*.so arm, linux64/*.so arm, win64/*.dll windows");
    assert_eq!(places("--library pc"), "aarch64-linux/*.so arm, linux64/*.so pc, win64/*.dll windows");
    assert_eq!(
        places("--library apple --fmi 3"),
        "aarch64-darwin/*.dylib apple, aarch64-linux/*.so arm, x86_64-windows/*.dll windows"
    );
    scratch.run("export p.toml --library arm --library arm").exits(2).says("a second library for aarch64-linux");
    scratch.run("export p.toml --library p.toml").exits(2).says("not a shared library");
    Run::from(scratch.command("export p.toml --library").arg(PROGRAM).output().unwrap())
        .exits(2)
        .says("not the C library");
}

#[test]
fn the_library_is_found_beside_the_program_and_a_refusal_writes_nothing() {
    let (scratch, folder) = (Scratch::with(TANK), installed());
    let run = |words: &[&str]| {
        let mut command = Command::new(folder.path().join(Path::new(PROGRAM).file_name().unwrap()));
        Run::from(command.args(["export", "p.toml"]).args(words).current_dir(scratch.path("")).output().unwrap())
    };
    run(&[]).exits(0).says("Wrote p.fmu: FMI 2");
    let written = entries(&scratch, "p.fmu");
    run(&["--out", "p.toml"]).exits(2).says("must end in .fmu");
    run(&["--set", "external={command=['model'],outputs=['y']}"]).exits(2).says("runs in other processes");
    run(&["--set", "dynamics.level=pmup"]).exits(2).says("did you mean `pump`");
    std::fs::remove_file(folder.path().join(c_library().file_name().unwrap())).unwrap();
    run(&[]).exits(2).says("name one with --library");
    assert!(written == entries(&scratch, "p.fmu") && scratch.read("p.toml") == TANK);
}
