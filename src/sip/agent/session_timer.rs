//! Session timers (RFC 4028), which the gateway keeps to itself: the other leg never sees them.

use std::time::{Duration, Instant};

use crate::sip::wire::parameter;
use crate::sip::{Headers, Request, Response};

const MIN_SECONDS: u32 = 90;

pub struct SessionTimer {
    seconds: u32,
    we_refresh: bool,
    /// When to refresh, or else when to give up on the peer's refresh. `None` while ours is under way.
    pub due: Option<Instant>,
}

pub fn refusal(request: &Headers) -> Option<Response> {
    let is_too_short = request.number("Session-Expires").is_some_and(|seconds| seconds < MIN_SECONDS);
    // A peer without the extension would not understand the 422.
    (is_too_short && request.supports("timer"))
        .then(|| Response::to(request, 422).with("Min-SE", MIN_SECONDS.to_string()))
}

/// `None` if the 422 asks for nothing longer than the request already had.
pub fn raise_interval(request: &mut Request, refusal: &Response) -> Option<()> {
    let seconds = refusal
        .headers
        .number("Min-SE")
        .filter(|least| Some(*least) > request.headers.number("Session-Expires"))?;
    request.headers.set("Session-Expires", seconds.to_string());
    request.headers.set("Min-SE", seconds.to_string());
    Some(())
}

fn refresher_is(headers: &Headers, role: &str) -> Option<bool> {
    Some(parameter(headers.get("Session-Expires")?, ';', "refresher")?.eq_ignore_ascii_case(role))
}

impl SessionTimer {
    fn start(now: Instant, seconds: u32, we_refresh: bool) -> Self {
        let mut timer = Self { seconds, we_refresh, due: None };
        timer.restart(now);
        timer
    }

    pub fn restart(&mut self, now: Instant) {
        let interval = Duration::from_secs(self.seconds.into());
        self.due = Some(
            now + if self.we_refresh {
                interval / 2
            } else {
                interval - (interval / 3).min(Duration::from_secs(32))
            },
        );
    }

    pub fn we_refresh(&self) -> bool {
        self.we_refresh
    }

    /// Sets the timer as the answerer of `request`, and says so in the 2xx (RFC 4028 9).
    pub fn grant(
        now: Instant,
        request: &Headers,
        wish: Option<Duration>,
        response: &mut Response,
    ) -> Option<Self> {
        let asked = request.number("Session-Expires");
        let seconds = asked
            .or(wish.map(|wish| wish.as_secs() as u32))?
            .max(request.number("Min-SE").unwrap_or(0))
            .max(MIN_SECONDS);
        let is_supported = request.supports("timer");
        let we_refresh = !is_supported || refresher_is(request, "uas").unwrap_or(asked.is_none());
        if is_supported || asked.is_some() {
            response.headers.add(
                "Session-Expires",
                format!("{seconds};refresher={}", if we_refresh { "uas" } else { "uac" }),
            );
        }
        if is_supported {
            response.headers.add("Require", "timer");
        }
        Some(Self::start(now, seconds, we_refresh))
    }

    /// Sets the timer from the 2xx to our request. With a peer that has none we refresh all the
    /// same, which finds a peer that has vanished (RFC 4028 7.2).
    pub fn granted(now: Instant, response: &Headers, wish: Option<Duration>) -> Option<Self> {
        match response.number("Session-Expires") {
            Some(seconds) => {
                Some(Self::start(now, seconds.max(2), refresher_is(response, "uac").unwrap_or(true)))
            }
            None => wish.map(|wish| Self::start(now, wish.as_secs() as u32, true)),
        }
    }

    /// The header of a refresh, which keeps the roles as they are.
    pub fn header_value(&self) -> String {
        format!("{};refresher={}", self.seconds.max(MIN_SECONDS), if self.we_refresh { "uac" } else { "uas" })
    }
}
