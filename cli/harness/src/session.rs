//! A command whose output is read while it runs, through pipes or through a real pseudo-terminal.

use crate::local::{Local, program};
use gemel_testbed::until;
use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// Dropping it ends the command.
pub struct Session {
    child: Child,
    /// Both of its streams.
    shown: Arc<Mutex<Vec<u8>>>,
    readers: Vec<JoinHandle<()>>,
}

impl Local {
    pub fn piped(&self, arguments: &[&str]) -> Session {
        Session::start(&mut self.command(arguments))
    }

    /// `line` is for a shell, and follows `gemel --local DIR`. util-linux's `script` makes the terminal.
    pub fn at_terminal(&self, line: &str) -> Session {
        let mut script = Command::new("script");
        script.args(["--quiet", "--return", "--command", &format!(r#"exec "$PROGRAM" --local "$DIR" {line}"#)]);
        script.arg("/dev/null").env("SHELL", "/bin/sh").env("PROGRAM", program()).env("DIR", self.path());
        Session::start(script.stdin(Stdio::piped()))
    }
}

impl Session {
    fn start(command: &mut Command) -> Self {
        let mut child =
            command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("the program is installed");
        let streams: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let shown = Arc::new(Mutex::new(Vec::new()));
        let reader = |mut stream: Box<dyn Read + Send>| {
            let (shown, mut buffer) = (shown.clone(), [0; 4096]);
            std::thread::spawn(move || {
                while let Ok(count @ 1..) = stream.read(&mut buffer) {
                    shown.lock().unwrap().extend(&buffer[..count]);
                }
            })
        };
        Self { child, readers: streams.map(reader).into(), shown }
    }

    pub fn shown(&self) -> String {
        String::from_utf8_lossy(&self.shown.lock().unwrap()).into()
    }

    /// Waits for `words`, and forgets all up to their end.
    #[track_caller]
    pub fn await_words(&self, words: &str) -> String {
        until(&format!("the command has shown {words:?}"), || self.shown().contains(words));
        let end = self.shown().find(words).unwrap() + words.len();
        String::from_utf8(self.shown.lock().unwrap().drain(..end).collect()).unwrap()
    }

    /// Waits for the question, types `keys`, and returns the exit code and all that was shown.
    #[track_caller]
    pub fn answer(mut self, keys: &str) -> (i32, String) {
        let asked = self.await_words("Go on? [y/N] ");
        self.child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
        let (code, rest) = self.finish();
        (code, asked + &rest)
    }

    #[track_caller]
    pub fn finish(mut self) -> (i32, String) {
        until("the command has ended", || self.child.try_wait().unwrap().is_some());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        (self.child.wait().unwrap().code().unwrap(), self.shown())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("the command had shown: {:?}", self.shown());
        }
        // A command under `script` ends with its terminal.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
