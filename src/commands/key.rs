//! `key`.

use floe_light::Identities;
use serde_json::json;

use super::Outcome;
use crate::{
    args::KeyCommand,
    report::{Report, plain},
    terminal,
};

pub(super) fn run(KeyCommand::New { output, post_quantum }: KeyCommand) -> Outcome {
    let create = if post_quantum { Identities::create_post_quantum } else { Identities::create };
    let recipient = create(&output)?.to_string();
    terminal::warn(format_args!(
        "keep a copy of {} elsewhere; what is encrypted for it can't be read without it",
        plain(output.display())
    ));
    Ok(Report::new(json!({ "recipient": recipient, "path": output.to_string_lossy() }), recipient))
}
