//! Progress on standard error, if that is a terminal.

use std::time::Duration;

use floe_light::{Client, Progress};
use indicatif::{ProgressBar, ProgressStyle};

use crate::terminal::BARS;

const SPINNER: &str = "{spinner} {msg}";
const TRANSFER: &str = "{spinner} {msg} {bar:30} {bytes}/{total_bytes} {bytes_per_sec}";

/// It is cleared when dropped.
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn new(message: &'static str) -> Self {
        let bar = BARS.add(ProgressBar::new_spinner().with_message(message));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(100));
        }
        Self(bar)
    }

    /// A clone of `client` whose calls this bar follows.
    pub(crate) fn follow(&self, client: &Client) -> Client {
        let bar = self.0.clone();
        client.clone().with_progress(move |progress| show(&bar, progress))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
        BARS.remove(&self.0);
    }
}

fn show(bar: &ProgressBar, progress: Progress) {
    let (message, transfer) = match progress {
        Progress::Encoding => ("Encoding", None),
        Progress::Paying => ("Paying", None),
        Progress::Sending { done, total } => ("Sending", Some((done, total))),
        Progress::NodesBehind => ("Waiting for the nodes to catch up with the chain", None),
        Progress::Certifying => ("Certifying", None),
        Progress::Receiving { done, total } => ("Receiving", Some((done, total))),
        Progress::Waiting => ("Waiting for a storage challenge to end", None),
        Progress::Decoding => ("Decoding", None),
        Progress::Auditing => ("Auditing", None),
        Progress::Sealing => ("Waiting for the providers to seal it", None),
        Progress::Sealed { done, total } => ("Sealing", Some((done, total))),
        _ => return,
    };
    if bar.message() != message {
        let template = if transfer.is_some() { TRANSFER } else { SPINNER };
        bar.set_style(ProgressStyle::with_template(template).expect("the templates are fixed"));
        bar.set_message(message);
    }
    if let Some((done, total)) = transfer {
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    }
}
