//! A dialog (RFC 3261 12): who the ends are, and the way from one to the other.

use super::wire::Header;
use super::{Flow, Headers, Method, NameAddr, Request, Response};

const MAX_ROUTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DialogId {
    pub call_id: String,
    pub local_tag: String,
    pub remote_tag: String,
}

impl DialogId {
    /// The dialog that a request from the peer belongs to.
    pub fn of_request(headers: &Headers) -> Self {
        Self {
            call_id: headers.call_id().into(),
            local_tag: headers.tag("To").into(),
            remote_tag: headers.tag("From").into(),
        }
    }
}

pub struct Dialog {
    pub id: DialogId,
    /// From and To of our requests.
    parties: Headers,
    target: String,
    routes: Vec<String>,
    /// How the peer's messages come.
    arrival: Flow,
    /// How our requests go.
    pub flow: Flow,
    is_trusted: bool,
    is_behind_nat: bool,
    pub local_sequence: u32,
    remote_sequence: Option<u32>,
}

impl Dialog {
    /// From an INVITE that we answer with `response`.
    pub fn incoming(request: &Request, response: &Response, flow: Flow, is_trusted: bool) -> Self {
        let id = DialogId::of_request(&response.headers);
        let parties = parties(response.headers.fields("To").next(), request.headers.fields("From").next());
        // RFC 2543 allowed an INVITE with no Contact.
        let target = request.headers.address("From").map(|from| from.uri.text).unwrap_or_default();
        let mut dialog = Self::new(id, parties, target, flow, is_trusted);
        dialog.is_behind_nat = dialog.arrival.is_behind_nat(&request.headers);
        dialog.remote_sequence = Some(request.headers.sequence());
        dialog.routes = request.headers.list("Record-Route").take(MAX_ROUTES).map(str::to_owned).collect();
        dialog.refresh_target(&request.headers);
        dialog
    }

    /// From a response to our INVITE, which went to `uri`.
    pub fn outgoing(
        uri: &str,
        response: &Response,
        flow: Flow,
        is_trusted: bool,
        is_behind_nat: bool,
    ) -> Self {
        let headers = &response.headers;
        let id = DialogId {
            call_id: headers.call_id().into(),
            local_tag: headers.tag("From").into(),
            remote_tag: headers.tag("To").into(),
        };
        let parties = parties(headers.fields("From").next(), headers.fields("To").next());
        let mut dialog = Self::new(id, parties, uri.to_owned(), flow, is_trusted);
        (dialog.is_behind_nat, dialog.local_sequence) = (is_behind_nat, headers.sequence());
        dialog.learn_route(response);
        dialog
    }

    fn new(id: DialogId, parties: Headers, target: String, flow: Flow, is_trusted: bool) -> Self {
        let arrival = flow.clone();
        Self {
            id,
            parties,
            target,
            routes: Vec::new(),
            arrival,
            flow,
            is_trusted,
            is_behind_nat: false,
            local_sequence: 0,
            remote_sequence: None,
        }
    }

    /// The 2xx has the last word on the route set (RFC 3261 13.2.2.4).
    pub fn learn_route(&mut self, response: &Response) {
        self.routes = response.headers.list("Record-Route").take(MAX_ROUTES).map(str::to_owned).collect();
        self.routes.reverse();
        self.refresh_target(&response.headers);
    }

    pub fn refresh_target(&mut self, headers: &Headers) {
        if let Some(contact) = headers.address("Contact") {
            self.target = contact.uri.text;
        }
        let hop = match self.routes.first() {
            Some(route) => NameAddr::parse(route).map(|route| route.uri),
            None => super::Uri::parse(&self.target),
        };
        self.flow = match hop.filter(|_| !self.is_behind_nat) {
            Some(hop) => self.arrival.toward(&hop, self.is_trusted),
            None => self.arrival.clone(),
        };
    }

    /// Follows a phone that has reconnected, or whose NAT has given it another port.
    pub fn note_arrival(&mut self, flow: &Flow) {
        let is_same_host =
            (flow.transport, flow.remote.ip()) == (self.arrival.transport, self.arrival.remote.ip());
        if is_same_host
            && self.flow.is_same_connection(&self.arrival)
            && (self.is_behind_nat || flow.transport.is_reliable())
        {
            self.arrival.remote = flow.remote;
            self.flow.remote = flow.remote;
        }
    }

    /// Whether a request's CSeq is in order (RFC 3261 12.2.2).
    pub fn accept_sequence(&mut self, sequence: u32) -> bool {
        let is_in_order = self.remote_sequence.is_none_or(|last| sequence > last);
        self.remote_sequence = self.remote_sequence.max(Some(sequence));
        is_in_order
    }

    pub fn next_sequence(&mut self) -> u32 {
        self.local_sequence = self.local_sequence.wrapping_add(1);
        self.local_sequence
    }

    pub fn request(&mut self, method: Method) -> Request {
        let sequence = self.next_sequence();
        self.request_numbered(method, sequence)
    }

    pub fn request_numbered(&self, method: Method, sequence: u32) -> Request {
        let mut headers = Headers::default().with("Max-Forwards", "70");
        // A strict router wants to be the Request-URI, with the target last in Route (RFC 3261 12.2.1.1).
        let strict = self
            .routes
            .first()
            .and_then(|route| NameAddr::parse(route))
            .filter(|route| route.uri.parameter("lr").is_none());
        for route in &self.routes[usize::from(strict.is_some())..] {
            headers.add("Route", route);
        }
        if strict.is_some() {
            headers.add("Route", format!("<{}>", self.target));
        }
        headers.append(self.parties.clone());
        headers.add("Call-ID", &self.id.call_id);
        headers.add("CSeq", format!("{sequence} {method}"));
        Request::new(method, strict.map_or_else(|| self.target.clone(), |route| route.uri.text), headers)
    }
}

fn parties(local: Option<&Header>, remote: Option<&Header>) -> Headers {
    let mut headers = Headers::default();
    let renamed = [local.map(|header| header.renamed("From")), remote.map(|header| header.renamed("To"))];
    renamed.into_iter().flatten().for_each(|header| headers.push(header));
    headers
}
