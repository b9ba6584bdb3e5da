//! Standard error: warnings, logs and questions, none of which may run into a progress bar.

use std::{
    fmt::Display,
    io::{self, IsTerminal as _, Write},
    sync::{
        LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use indicatif::{MultiProgress, ProgressDrawTarget};

use crate::{failure::Failure, report::plain};

/// The most names in one warning.
const MAX_NAMED: usize = 20;

/// Every progress bar is added to this.
pub(crate) static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
static IS_SILENCED: AtomicBool = AtomicBool::new(false);

/// Keeps all but a final error off standard error, because a file is being written to it.
pub(crate) fn silence() {
    IS_SILENCED.store(true, Relaxed);
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}

/// Standard error, with the progress bars taken away during each write.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !IS_SILENCED.load(Relaxed) {
            BARS.suspend(|| io::stderr().write_all(bytes))?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Tells the user of a command something, whatever `RUST_LOG` says.
pub(crate) fn warn(text: impl Display) {
    // With standard error gone there is nobody to tell.
    let _ = Stderr.write_all(format!("warning: {}\n", plain(text)).as_bytes());
}

/// Some names for a warning, with the rest counted.
pub(crate) fn some_of(names: impl ExactSizeIterator<Item = impl Display>) -> String {
    let more = names.len().saturating_sub(MAX_NAMED);
    let shown = Vec::from_iter(names.take(MAX_NAMED).map(|name| name.to_string())).join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}

/// Whether a person can be asked.
pub(crate) fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks a question that is answered with yes or no. Anything unclear is no.
pub(crate) fn confirm(question: &str) -> bool {
    let mut answer = String::new();
    let asked = BARS.suspend(|| {
        write!(io::stderr(), "{question} [y/N] ").and_then(|()| io::stdin().read_line(&mut answer))
    });
    asked.is_ok() && matches!(&*answer.trim().to_lowercase(), "y" | "yes")
}

/// Asks on the terminal itself, so standard input may be a file that is being stored.
pub(crate) fn ask_password(subject: impl Display) -> Result<String, Failure> {
    let prompt = format!("Password for {}: ", plain(&subject));
    let asked =
        io::stderr().is_terminal().then(|| BARS.suspend(|| rpassword::prompt_password(prompt)));
    asked.and_then(Result::ok).ok_or_else(|| {
        Failure::usage(format_args!(
            "{subject} is an encrypted keystore, and there is no terminal to ask for its password; give --password-file FILE"
        ))
    })
}
