//! One child process that answers a line with a line, and that cannot hang or outlive us.

use super::group::{Group, confine};
use super::protocol::Fault;
use crate::halt::Halt;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const LONGEST_REPLY: u64 = 256 << 20;
const LAST_WORDS: usize = 1500;
/// How long a child gets to leave by itself, or to finish writing its last words.
const GRACE: Duration = Duration::from_millis(300);

pub struct Worker {
    child: Child,
    group: Group,
    /// The process that started it. A fork of that must leave it alone.
    parent: u32,
    /// An empty request closes the child's input.
    requests: Sender<String>,
    replies: Receiver<Option<String>>,
    errors: Arc<Mutex<Vec<u8>>>,
    listener: JoinHandle<()>,
    is_busy: bool,
    /// How long it gets to leave by itself at the end.
    farewell: Duration,
}

/// Linux kills the child when the thread that started it ends, so this thread both starts it and serves it.
fn serve(
    mut command: Command,
    started: &Sender<std::io::Result<Child>>,
    requests: &Receiver<String>,
    replies: &Sender<Option<String>>,
) {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut pipes =
        child.as_mut().ok().and_then(|child| Some((child.stdin.take()?, BufReader::new(child.stdout.take()?))));
    let _ = started.send(child);
    for request in requests {
        let Some((input, output)) = pipes.as_mut().filter(|_| !request.is_empty()) else {
            pipes = None;
            continue;
        };
        let mut line = Vec::new();
        let read =
            input.write_all(request.as_bytes()).and_then(|()| output.take(LONGEST_REPLY).read_until(b'\n', &mut line));
        let _ =
            replies.send(read.ok().filter(|&length| length > 0).map(|_| String::from_utf8_lossy(&line).into_owned()));
    }
}

impl Worker {
    pub fn start(mut command: Command, farewell: Option<Duration>) -> std::io::Result<Worker> {
        confine(&mut command);
        let ((started, child), (requests, inbox), (outbox, replies)) = (channel(), channel(), channel());
        thread::Builder::new().spawn(move || serve(command, &started, &inbox, &outbox))?;
        let mut child: Child = child.recv().map_err(std::io::Error::other)??;
        let (errors, stream) = (Arc::new(Mutex::new(Vec::new())), child.stderr.take());
        let kept = errors.clone();
        let listener = thread::Builder::new().spawn(move || {
            let (Some(mut stream), mut buffer) = (stream, [0; 4096]) else { return };
            while let Ok(length @ 1..) = stream.read(&mut buffer) {
                let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
                kept.extend(&buffer[..length]);
                let excess = kept.len().saturating_sub(LAST_WORDS);
                kept.drain(..excess);
            }
        })?;
        Ok(Worker {
            group: Group::of(&child),
            parent: std::process::id(),
            child,
            requests,
            replies,
            errors,
            listener,
            is_busy: false,
            farewell: farewell.unwrap_or(GRACE),
        })
    }

    pub fn ask(
        &mut self,
        request: String,
        (deadline, timeout): (Instant, Duration),
        halt: &Halt,
    ) -> Result<String, Fault> {
        self.is_busy = true;
        let _ = self.requests.send(request + "\n");
        loop {
            match self.replies.recv_timeout(Duration::from_millis(25)) {
                Ok(Some(line)) => {
                    self.is_busy = false;
                    return Ok(line);
                }
                Err(RecvTimeoutError::Timeout) if halt.reason().is_some() => return Err(Fault::Halted),
                Err(RecvTimeoutError::Timeout) if Instant::now() > deadline => {
                    return Err(Fault::Broken(format!(
                        "it gave no answer within the timeout of {} s",
                        timeout.as_secs_f64()
                    )));
                }
                Err(RecvTimeoutError::Timeout) if !matches!(self.child.try_wait(), Ok(Some(_))) => {}
                ended => {
                    // A child that answered and left at once may have been seen leaving first.
                    if let (Err(_), Ok(Some(line))) = (ended, self.replies.recv_timeout(Duration::from_millis(25))) {
                        return Ok(line);
                    }
                    let status = self.wait(GRACE).map_or("its output was closed".into(), |status| status.to_string());
                    return Err(Fault::Broken(format!("it ended without answering ({status})")));
                }
            }
        }
    }

    fn wait(&mut self, longest: Duration) -> Option<std::process::ExitStatus> {
        let began = Instant::now();
        while began.elapsed() < longest && matches!(self.child.try_wait(), Ok(None)) {
            thread::sleep(Duration::from_millis(1));
        }
        self.child.try_wait().ok().flatten()
    }

    fn kill(&mut self) {
        if self.parent != std::process::id() {
            return;
        }
        self.group.kill();
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Ends the child, and returns the end of what it wrote to standard error.
    pub fn last_words(mut self) -> String {
        self.kill();
        let began = Instant::now();
        while began.elapsed() < GRACE && !self.listener.is_finished() {
            thread::sleep(Duration::from_millis(1));
        }
        let words = self.errors.lock().unwrap_or_else(PoisonError::into_inner);
        String::from_utf8_lossy(&words).trim().into()
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if !self.is_busy {
            let _ = self.requests.send(String::new());
            self.wait(self.farewell);
        }
        self.kill();
    }
}
