//! What an INVITE of ours says to each kind of callee: its URI, From and To, and who really calls.

use super::access::Principal;
use super::cause::Cause;
use super::dialling::{Dial, Identity};
use super::routing::{Destination, rewrite};
use super::trunks;
use crate::config::{Config, Party, Trunk};
use crate::sip::agent::{Invitation, Profile};
use crate::sip::registrar::Binding;
use crate::sip::wire::{escape_user, quote};
use crate::sip::{Flow, Headers};

const ANONYMOUS: &str = "\"Anonymous\" <sip:anonymous@anonymous.invalid>";

/// The description is added once the leg is open.
fn plain(flow: Flow, uri: String, dial: &Dial, config: &Config) -> Invitation {
    Invitation {
        flow,
        from: from(&dial.caller, None, &config.domain),
        to: format!("<{uri}>"),
        uri,
        max_forwards: dial.max_forwards,
        headers: dial.headers.clone(),
        sdp: String::new(),
        profile: Profile { session_expires: config.sip.session_expires.unless_zero(), ..Profile::default() },
    }
}

pub fn for_phone(binding: &Binding, dial: &Dial, config: &Config) -> Invitation {
    let mut invitation = plain(binding.flow.clone(), binding.contact.clone(), dial, config);
    invitation.to = address(None, &binding.user, &config.domain);
    invitation.profile.is_behind_nat = binding.is_behind_nat;
    binding.path.iter().for_each(|hop| invitation.headers.add("Route", hop));
    invitation
}

/// Tells the other node all that this one knows of the caller, and in To what was dialled.
pub fn for_node(flow: Flow, uri: String, dial: &Dial, config: &Config) -> Invitation {
    let (mut invitation, domain) = (plain(flow, uri, dial, config), &config.domain);
    invitation.from = address(dial.caller.name.as_deref(), &dial.caller.number, domain);
    invitation.to = address(None, &dial.number, domain);
    if let Some(number) = &dial.caller.caller_id {
        invitation.headers.add("P-Asserted-Identity", address(None, number, domain));
    }
    if dial.caller.is_private {
        invitation.headers.add("Privacy", "id");
    }
    invitation
}

/// Also gives the party that the server is, if any, and the number that it is called at.
pub fn for_server(
    destination: &Destination,
    flow: Flow,
    dial: &Dial,
    config: &Config,
) -> Result<(Option<Principal>, String, Invitation), Cause> {
    match destination {
        Destination::Uri { user, server } => {
            Ok((None, user.clone(), plain(flow, trunks::uri_at(server, user), dial, config)))
        }
        Destination::Trunk { name, number } => {
            let trunk = config.trunk(name).ok_or(Cause::NotFound)?;
            let uri = trunks::uri_at(&trunk.address, &rewrite(number, trunk.strip, &trunk.prefix));
            let mut invitation = plain(flow, uri, dial, config);
            invitation.headers.append(trunks::route_headers(trunk).with("P-Early-Media", "supported"));
            let (from, headers) = identity_for_trunk(&dial.caller, trunk, config);
            invitation.from = from;
            invitation.headers.append(headers);
            invitation.profile.credentials = trunks::credentials(trunk);
            Ok((Some(Principal::unlimited(Party::Trunk(name.clone()))), number.clone(), invitation))
        }
        Destination::User(_) => Err(Cause::NotFound),
    }
}

/// From, and the headers of RFC 3325 that tell a trusted carrier who really calls.
fn identity_for_trunk(caller: &Identity, trunk: &Trunk, config: &Config) -> (String, Headers) {
    let domain = trunks::from_domain(trunk, config);
    let number = caller.caller_id.as_deref().unwrap_or(&caller.number);
    let mut headers = Headers::default();
    if trunk.assert_identity {
        headers.add("P-Asserted-Identity", address(caller.name.as_deref(), number, &domain));
    }
    if caller.is_private {
        headers.add("Privacy", "id");
    }
    // A carrier that knows the account by From has to see it there, even on a private call, and
    // has no use for a user's name.
    let is_number = !number.is_empty() && number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+');
    let from = match trunk.from_user.as_ref().or(trunk.username.as_ref().filter(|_| !is_number)) {
        Some(account) => address(caller.shown().1, account, &domain),
        None => from(caller, Some(number), &domain),
    };
    (from, headers)
}

fn from(caller: &Identity, number: Option<&str>, domain: &str) -> String {
    if caller.is_private || caller.number.is_empty() {
        return ANONYMOUS.to_owned();
    }
    address(caller.name.as_deref(), number.unwrap_or(&caller.number), domain)
}

fn address(name: Option<&str>, user: &str, domain: &str) -> String {
    let at = if user.is_empty() { "" } else { "@" };
    format!("{}<sip:{}{at}{domain}>", name.map_or(String::new(), |name| quote(name) + " "), escape_user(user))
}
