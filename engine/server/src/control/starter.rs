//! Starts the process that takes over in an upgrade, so that it ends up as a child of the service manager.
//!
//! systemd waits for a main process to end only if that was its own child when it was named. So a go-between starts
//! the new process, and is ended at the hand-over. It is this binary run anew, since forking a process that has a large
//! RAM tier would stall its cores.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode};
use std::time::Duration;
use std::{env, io};

use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::wire::Wire;

/// Set for a process that is to take over.
pub const TAKES_OVER: &str = "RINGROAD_TAKES_OVER";
/// Set for the go-between, to the program that it is to start.
const STARTS: &str = "RINGROAD_STARTS";
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// What the go-between says.
#[derive(Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "lowercase")]
enum Report {
    Started { pid: u32 },
    Failed { cause: String },
}

/// The new process, while the go-between is still its parent.
pub struct Started {
    process: Pid,
    go_between: Child,
}

impl Started {
    /// The program is found by the name that this one was started under, so that a link to it may have changed.
    pub fn new() -> Result<(Self, Wire), String> {
        if std::process::id() == 1 {
            return Err("this is process 1, whose end would end the new one too; replace the container instead".into());
        }
        let named = env::args_os().next().map(PathBuf::from).unwrap_or_default();
        let own = env::current_exe().map(|path| path.to_string_lossy().trim_end_matches(" (deleted)").into());
        let program = if named.components().count() > 1 { named } else { own.unwrap_or(named) };
        Self::of(&program).map_err(|error| format!("cannot run {}: {error}", program.display()))
    }

    fn of(program: &Path) -> io::Result<(Self, Wire)> {
        let (ours, theirs) = UnixStream::pair()?;
        let wire = Wire::new(ours)?;
        let mut go_between =
            like_this_process(Path::new("/proc/self/exe")).env(STARTS, program).stdin(OwnedFd::from(theirs)).spawn()?;
        let report = if wire.has_message(START_TIMEOUT) { wire.receive() } else { Err(io::ErrorKind::TimedOut.into()) };
        let process = report.and_then(|(report, _)| match report {
            Report::Started { pid } => Pid::from_raw(pid as i32).ok_or(io::ErrorKind::InvalidData.into()),
            Report::Failed { cause } => Err(io::Error::other(cause)),
        });
        match process {
            Ok(process) => Ok((Self { process, go_between }, wire)),
            Err(error) => go_between.kill().and_then(|()| go_between.wait()).and(Err(error)),
        }
    }

    /// Leaves it to whoever adopts orphans, and gives its id.
    pub fn let_go(mut self) -> u32 {
        drop(self.go_between.kill().and_then(|()| self.go_between.wait()));
        self.process.as_raw_pid().unsigned_abs()
    }

    pub fn kill(mut self) {
        let has_ended = self.go_between.try_wait().is_ok_and(|status| status.is_some_and(|it| it.success()));
        if !has_ended {
            let _ = kill_process(self.process, Signal::KILL);
        }
        drop(self.go_between.wait());
    }
}

/// If a proxy has started this process as the go-between of an upgrade, does that job and says how to exit.
pub fn act_as_go_between() -> Option<ExitCode> {
    let program = PathBuf::from(env::var_os(STARTS)?);
    let act = || {
        let wire = Wire::new(io::stdin().as_fd().try_clone_to_owned()?.into())?;
        let mut command = like_this_process(&program);
        let cause = match command.env(TAKES_OVER, "1").env_remove(STARTS).env_remove("WATCHDOG_PID").spawn() {
            Ok(mut child) => {
                drop(wire.send(Report::Started { pid: child.id() }, &[]));
                format!("the new process has ended with {}", child.wait()?)
            }
            Err(error) => error.to_string(),
        };
        drop(wire.send(Report::Failed { cause }, &[]));
        io::Result::Ok(ExitCode::SUCCESS)
    };
    Some(act().unwrap_or(ExitCode::FAILURE))
}

fn like_this_process(program: &Path) -> Command {
    let (mut command, mut arguments) = (Command::new(program), env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    command
}
