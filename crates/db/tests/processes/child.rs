//! Running the current test again in a child process, in another part.

use std::io::{BufRead, BufReader, Lines};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

/// In a child, the part that it is to play and the database.
pub fn part() -> Option<(String, PathBuf)> {
    std::env::var("CALICO_PART").ok().zip(std::env::var_os("CALICO_DATABASE").map(PathBuf::from))
}

/// In a child, gives its parent a line.
pub fn tell(line: &str) {
    println!("\ntold {line}");
}

pub struct Child {
    process: std::process::Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub fn start(test: &str, part: &str, database: &Path) -> Self {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--nocapture", test]);
        command.env("CALICO_PART", part).env("CALICO_DATABASE", database);
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        Self { lines: BufReader::new(process.stdout.take().unwrap()).lines(), process }
    }

    /// Its next line, or none once it is dead.
    pub fn hear(&mut self) -> Option<String> {
        self.lines.find_map(|line| Some(line.unwrap().strip_prefix("told ")?.to_owned()))
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// As a debugger would. On Windows it only waits.
    pub fn stop_for(&self, time: std::time::Duration) {
        #[cfg(unix)]
        use rustix::process::{Pid, Signal, kill_process};
        #[cfg(unix)]
        kill_process(Pid::from_child(&self.process), Signal::STOP).unwrap();
        std::thread::sleep(time);
        #[cfg(unix)]
        kill_process(Pid::from_child(&self.process), Signal::CONT).unwrap();
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
    }

    pub fn assert_killed(mut self) {
        // A panic would give 101.
        assert_eq!(self.process.wait().unwrap().code(), cfg!(windows).then_some(1));
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.process.kill();
    }
}
