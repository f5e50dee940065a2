//! Requests in a dialog that leave the media as it is: INFO for keys and key frames, and REFER with its NOTIFYs
//! (RFC 3515).

use std::collections::VecDeque;

use super::session::{Phase, Session};
use super::{Core, Incoming, Purpose, SessionEvent};
use crate::sip::wire::parameter;
use crate::sip::{Headers, Method, Response};

const MAX_QUEUED: usize = 256;
const MEDIA_CONTROL: &str = "application/media_control+xml";

struct Queued {
    method: Method,
    headers: Headers,
    content_type: &'static str,
    body: String,
}

struct Subscription {
    /// The REFER's CSeq.
    id: u32,
    /// The peer asked for no NOTIFYs (RFC 4488).
    is_silent: bool,
}

/// Sent one at a time, since their order is their meaning.
#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Queued>,
    is_sending: bool,
    subscription: Option<Subscription>,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && !self.is_sending
    }

    pub fn is_done(&self) -> bool {
        self.is_empty() && self.subscription.is_none()
    }
}

impl Session {
    fn enqueue(&mut self, queued: Queued) {
        if self.queue.waiting.len() < MAX_QUEUED {
            self.queue.waiting.push_back(queued);
        }
    }

    pub(super) fn send_next_queued(&mut self, core: &mut Core) {
        if matches!(self.phase, Phase::Closed) {
            self.queue.waiting.retain(|queued| queued.method == Method::Notify);
        }
        let is_free = !self.queue.is_sending;
        let Some(queued) = self.queue.waiting.pop_front_if(|_| is_free) else { return };
        let mut request = self.dialog.request(queued.method).with_body(queued.content_type, queued.body);
        request.headers.append(queued.headers);
        self.send(request, Purpose::Queued(self.id), core);
        self.queue.is_sending = true;
    }

    pub(super) fn handle_queued_reply(&mut self) {
        self.queue.is_sending = false;
    }

    pub fn send_key(&mut self, symbol: char, duration_ms: u32) {
        let body = format!("Signal={symbol}\r\nDuration={duration_ms}\r\n");
        self.enqueue(Queued {
            method: Method::Info,
            headers: Headers::default(),
            content_type: "application/dtmf-relay",
            body,
        });
    }

    pub fn ask_for_key_frame(&mut self) {
        if self.queue.waiting.iter().all(|queued| queued.content_type != MEDIA_CONTROL) {
            let body = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\r\n<media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>\r\n";
            self.enqueue(Queued {
                method: Method::Info,
                headers: Headers::default(),
                content_type: MEDIA_CONTROL,
                body: body.into(),
            });
        }
    }

    pub(super) fn handle_info(&mut self, incoming: &Incoming, core: &mut Core) {
        let request = &incoming.request;
        let kind = request.headers.get("Content-Type").unwrap_or_default().to_ascii_lowercase();
        let body = String::from_utf8_lossy(&request.body);
        let (signal, duration) = match kind.split(';').next().map(str::trim) {
            Some("application/dtmf-relay") => {
                (parameter(&body, '\n', "Signal"), parameter(&body, '\n', "Duration"))
            }
            Some("application/dtmf") => (Some(body.trim()), None),
            Some(MEDIA_CONTROL) => {
                if body.contains("picture_fast_update") {
                    self.emit(SessionEvent::KeyFrameRequest, core);
                }
                return core.respond_status(incoming, 200);
            }
            // An empty INFO is a common way to ask whether a call is still up.
            _ if request.body.is_empty() => return core.respond_status(incoming, 200),
            _ => {
                return core.respond(
                    incoming,
                    Response::to(&request.headers, 415)
                        .with("Accept", format!("application/dtmf-relay, application/dtmf, {MEDIA_CONTROL}")),
                );
            }
        };
        // Some phones send the event's number.
        let symbol = signal.and_then(|signal| match signal.parse::<usize>() {
            Ok(number) => "0123456789*#ABCD".chars().nth(number),
            Err(_) => signal.parse().ok(),
        });
        let Some(symbol) = symbol else {
            return core.respond(incoming, Response::to(&request.headers, 400).with_reason("No Key In INFO"));
        };
        core.respond_status(incoming, 200);
        self.emit(SessionEvent::Key { symbol, duration_ms: duration.and_then(|ms| ms.parse().ok()) }, core);
    }

    pub(super) fn handle_refer(&mut self, incoming: &Incoming, core: &mut Core) {
        let headers = &incoming.request.headers;
        let Some(target) = headers.address("Refer-To").filter(|_| headers.all("Refer-To").count() == 1)
        else {
            return core
                .respond(incoming, Response::to(headers, 400).with_reason("Missing Or Malformed Refer-To"));
        };
        if !matches!(self.phase, Phase::Confirmed) || self.queue.subscription.is_some() {
            return core.respond_status(incoming, if self.is_early() { 403 } else { 491 });
        }
        let is_silent = headers.lists("Refer-Sub", "false");
        let response = Response::to(headers, 202).with("Contact", self.contact());
        core.respond(incoming, if is_silent { response.with("Refer-Sub", "false") } else { response });
        self.queue.subscription = Some(Subscription { id: headers.sequence(), is_silent });
        self.report_transfer(100, "Trying");
        self.emit(SessionEvent::Refer(target.uri), core);
    }

    /// A final status ends the subscription, which keeps the session until then, even past its BYE.
    pub fn report_transfer(&mut self, status: u16, text: &str) {
        let Some(&Subscription { id, is_silent }) = self.queue.subscription.as_ref() else { return };
        if status >= 200 {
            self.queue.subscription = None;
        }
        if !is_silent {
            let headers = Headers::default()
                .with("Contact", self.contact())
                .with("Event", format!("refer;id={id}"))
                .with(
                    "Subscription-State",
                    if status >= 200 { "terminated;reason=noresource" } else { "active;expires=600" },
                );
            let body = format!("SIP/2.0 {status} {}\r\n", text.replace(char::is_control, " "));
            self.enqueue(Queued {
                method: Method::Notify,
                headers,
                content_type: "message/sipfrag;version=2.0",
                body,
            });
        }
    }
}
