//! A trace as an operator reads it.

use std::net::SocketAddr;

use serde::Serialize;

use super::Rung;
use crate::sip::wire::mask_secrets;

#[derive(Serialize)]
pub struct Ladder {
    pub messages: Vec<TracedMessage>,
    /// How many are missing from the middle, or from after the end.
    pub omitted: usize,
}

#[derive(Serialize)]
pub struct TracedMessage {
    pub seconds: f64,
    pub peer: SocketAddr,
    pub incoming: bool,
    pub summary: String,
    pub text: String,
}

impl Ladder {
    pub(super) fn of(rungs: &[Rung], omitted: usize) -> Self {
        let messages = rungs.iter().map(|Rung { stamp, message }| {
            let text = String::from_utf8_lossy(&mask_secrets(message)).into_owned();
            TracedMessage {
                seconds: (stamp.at - rungs[0].stamp.at).as_millis() as f64 / 1000.0,
                peer: stamp.peer,
                incoming: stamp.is_incoming,
                summary: summarise(&text),
                text,
            }
        });
        Self { messages: messages.collect(), omitted }
    }
}

fn summarise(text: &str) -> String {
    let json = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default();
    let line = |text: &str, prefix: &str| {
        text.lines().find_map(|line| {
            Some(
                line.get(..prefix.len())?
                    .eq_ignore_ascii_case(prefix)
                    .then(|| line[prefix.len()..].trim().to_owned()),
            )?
        })
    };
    let (head, sdp) = match json["type"].as_str() {
        Some(kind) => {
            let details = ["to", "status", "reason", "message"]
                .map(|name| &json[name])
                .into_iter()
                .filter(|value| !value.is_null());
            let kind = if json["warmup"] == true && kind == "pranswer" { "pranswer (warm-up)" } else { kind };
            (
                details.fold(kind.to_owned(), |head, value| format!("{head} {value}")),
                json["sdp"].as_str().unwrap_or_default(),
            )
        }
        None => {
            let start = text.lines().next().unwrap_or_default();
            let method = line(text, "CSeq:")
                .and_then(|cseq| Some(cseq.split_whitespace().nth(1)?.to_owned()))
                .unwrap_or_default();
            (
                start.strip_prefix("SIP/2.0 ").map_or_else(
                    || start.trim_end_matches(" SIP/2.0").to_owned(),
                    |status| format!("{status} ({method})"),
                ),
                text,
            )
        }
    };
    let direction = ["sendonly", "recvonly", "inactive"]
        .into_iter()
        .find(|name| line(sdp, &format!("a={name}")).is_some())
        .unwrap_or("sendrecv");
    let summary =
        line(sdp, "m=audio").map_or_else(|| head.clone(), |media| format!("{head} [{media} {direction}]"));
    summary.chars().take(160).collect()
}
