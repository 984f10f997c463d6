//! A process that has run out of something has learnt nothing about its disk.

use std::io;
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

const PATIENCE: Duration = Duration::from_secs(20);

/// Whether `error` comes from a limit of the process or the system, and says nothing of the file.
pub fn is_limit(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN))
}

/// The error's text, with the cure if the disk is not at fault.
pub fn explain(error: &io::Error) -> String {
    match Errno::from_io_error(error) {
        Some(Errno::MFILE) => {
            let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
            format!("the process is at its limit of {limit} open files; raise it with `ulimit -n` or LimitNOFILE")
        }
        Some(Errno::NOSPC | Errno::DQUOT) => format!("{error}; make room on the file system"),
        _ if is_limit(error) => format!("{error}, which is a limit of the system and no fault of the disk"),
        _ => error.to_string(),
    }
}

/// Tries `open` until no limit is in its way. Giving up inside a sync would stop the daemon.
pub(crate) fn outwait_limits<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match open() {
            Err(error) if is_limit(&error) && started.elapsed() < PATIENCE => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_named_and_waited_out_and_a_fault_is_not() {
        let mut outcomes = vec![Ok(()), Err(Errno::IO), Err(Errno::MFILE), Err(Errno::NFILE)];
        let fault = outwait_limits(|| Ok(outcomes.pop().unwrap()?)).unwrap_err();
        assert_eq!((Errno::from_io_error(&fault), outcomes.len()), (Some(Errno::IO), 1));
        assert!(explain(&Errno::MFILE.into()).contains("open files"));
    }
}
