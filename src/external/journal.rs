//! Every answer of an external model, on disk as it arrives.
//!
//! The search is deterministic, so a resumed run simply repeats it, and finds its questions already answered here.

use crate::error::{Error, Result};
use crate::model::{Backend, Model};
use crate::problem::{Document, FORMAT};
use crate::sim::Samples;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

pub type Answer = std::result::Result<Arc<Samples>, String>;
/// A digest of a question.
pub type Key = u128;

/// A journal that only its own run reads keeps its first so many numbers in memory, since writing them as text takes longer than a
/// quick simulator does.
const MOST_NUMBERS_IN_MEMORY: usize = 1 << 22;

#[derive(Serialize, Deserialize)]
struct Entry {
    key: String,
    answer: Answer,
}

pub fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn key_of<'n>(lists: impl Iterator<Item = &'n [f64]>) -> Key {
    let mut bytes = Vec::with_capacity(1 << 10);
    lists.flatten().for_each(|number| bytes.extend_from_slice(&number.to_le_bytes()));
    Sha256::digest(bytes)[..16].iter().fold(0, |key, &byte| key << 8 | Key::from(byte))
}

pub fn file_digest(path: &Path) -> Option<String> {
    let (mut file, mut block, mut digests) =
        (File::open(path).ok().filter(|_| path.is_file())?, Vec::new(), String::new());
    while Read::by_ref(&mut file).take(1 << 22).read_to_end(&mut block).ok()? > 0 {
        digests += &digest(&std::mem::take(&mut block));
    }
    Some(digests)
}

/// Changes whenever the file's values outside the `ignored` tables do, or any data file, FMU or script that it names.
pub fn fingerprint(document: &Document, model: &Model, ignored: &[&str]) -> String {
    let mut files = model.info.files.clone();
    match model.external.as_ref().map(|external| &external.backend) {
        Some(Backend::Fmu(path)) => files.push(path.clone()),
        Some(Backend::Command(words)) => files.extend(words.iter().map(|word| document.folder().join(word))),
        Some(Backend::Function(_)) | None => {}
    }
    let values = document
        .table
        .iter()
        .filter(|(key, _)| !ignored.contains(&key.as_str()))
        .map(|(key, value)| format!("{key}={value}\n"));
    let values = values.chain(document.simulator.iter().map(|function| format!("{function:?}")));
    digest(values.chain(files.iter().filter_map(|path| file_digest(path))).collect::<String>().as_bytes())
}

pub struct Journal {
    file: File,
    /// Where each answer's line starts.
    index: HashMap<Key, u64>,
    /// The answers that are kept in memory instead, and how many more numbers those may hold.
    in_memory: HashMap<Key, Answer>,
    room: usize,

    pub recovered: usize,
    failure: Option<std::io::Error>,
}

impl Journal {
    fn new(file: File, index: HashMap<Key, u64>) -> Journal {
        Journal { file, recovered: index.len(), index, in_memory: HashMap::new(), room: 0, failure: None }
    }

    /// A journal that only this run reads.
    pub fn temporary() -> Result<Journal> {
        let file = tempfile::tempfile().map_err(|cause| Error::write(&std::env::temp_dir(), cause))?;
        Ok(Journal { room: MOST_NUMBERS_IN_MEMORY, ..Journal::new(file, HashMap::new()) })
    }

    /// Without `resume`, an existing journal is moved aside.
    pub fn open(path: &Path, fingerprint: &str, resume: bool) -> Result<Journal> {
        let header = format!("{}\n", serde_json::json!({ "format": FORMAT, "fingerprint": fingerprint }));
        let failed = |cause: std::io::Error| Error::write(path, cause);
        if !resume && path.exists() {
            std::fs::rename(path, path.with_extension("previous.jsonl")).map_err(failed)?;
        }
        // Not for appending, since Windows does not let such a handle shorten its file.
        let mut file =
            File::options().read(true).write(true).create(true).truncate(false).open(path).map_err(failed)?;
        let (mut index, mut whole, mut line) = (HashMap::new(), 0, Vec::new());
        let mut reader = BufReader::new(&file);
        while reader.read_until(b'\n', &mut line).map_err(failed)? > 0 && line.ends_with(b"\n") {
            if whole == 0 && line != header.as_bytes() {
                return Err(Error::in_file(
                    path,
                    "cannot resume: the problem or its model has changed since this journal was written; run without --resume to start afresh",
                ));
            }
            index.extend(
                serde_json::from_slice::<Entry>(&line)
                    .ok()
                    .and_then(|entry| Some((Key::from_str_radix(&entry.key, 16).ok()?, whole))),
            );
            whole += std::mem::take(&mut line).len() as u64;
        }
        // A kill can leave half a line at the end.
        file.set_len(whole)
            .and_then(|()| file.seek(SeekFrom::End(0)))
            .and_then(|_| file.write_all(if whole == 0 { header.as_bytes() } else { b"" }))
            .map_err(failed)?;
        Ok(Journal::new(file, index))
    }

    /// For a controller, whose next step asks nothing that this one did.
    pub fn forget(&mut self) {
        if !std::mem::take(&mut self.index).is_empty() {
            self.failure = self.file.set_len(0).err();
        }
        self.in_memory.clear();
        self.room = MOST_NUMBERS_IN_MEMORY;
    }

    pub fn warning(&self) -> Option<String> {
        self.failure.as_ref().map(|cause| format!("the journal is incomplete: {cause}"))
    }

    pub fn find(&mut self, key: Key) -> Option<Answer> {
        if let Some(answer) = self.in_memory.get(&key) {
            return Some(answer.clone());
        }
        let mut line = String::new();
        self.file
            .seek(SeekFrom::Start(*self.index.get(&key)?))
            .and_then(|_| BufReader::new(&self.file).read_line(&mut line))
            .ok()?;
        serde_json::from_str::<Entry>(&line).ok().map(|entry| entry.answer)
    }

    pub fn add(&mut self, key: Key, answer: &Answer) {
        let numbers =
            answer.as_ref().map_or_else(String::len, |own| own.times.len() * (1 + own.outputs.len() + own.held.len()));
        match self.room.checked_sub(numbers).filter(|_| self.room > 0) {
            Some(room) => (self.room, _) = (room, self.in_memory.insert(key, answer.clone())),
            None => self.write(key, answer.clone()),
        }
    }

    fn write(&mut self, key: Key, answer: Answer) {
        let line = serde_json::to_string(&Entry { key: format!("{key:032x}"), answer }).unwrap_or_default() + "\n";
        match self.file.seek(SeekFrom::End(0)).and_then(|at| self.file.write_all(line.as_bytes()).map(|()| at)) {
            Ok(at) => drop(self.index.insert(key, at)),
            Err(cause) => self.failure = Some(cause),
        }
    }
}
