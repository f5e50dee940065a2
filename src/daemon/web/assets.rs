//! The files of `web/`, built into the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// Text from callers is only ever set as text; this is the second line of defence.
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// A path and the file that it serves.
pub type Asset = (&'static str, &'static str);

macro_rules! assets {
    ($($path:literal => $file:literal),* $(,)?) => { &[$(($path, include_str!(concat!("../../../web/", $file)))),*] };
}

pub const PHONE: &[Asset] = assets! {
    "/" => "phone/index.html",
    "/phone/phone.js" => "phone/phone.js",
    "/phone/call-view.js" => "phone/call-view.js",
    "/phone/ringer.js" => "phone/ringer.js",
    "/phone/style.css" => "phone/style.css",
    "/ringbridge.js" => "ringbridge.js",
    "/client/call.js" => "client/call.js",
    "/client/connection.js" => "client/connection.js",
    "/client/emitter.js" => "client/emitter.js",
    "/client/errors.js" => "client/errors.js",
    "/client/negotiation.js" => "client/negotiation.js",
    "/client/phone.js" => "client/phone.js",
    "/client/quality.js" => "client/quality.js",
};

pub const STATUS: &[Asset] = assets! {
    "/" => "status/index.html",
    "/status/status.js" => "status/status.js",
    "/status/style.css" => "status/style.css",
};

pub fn routes(assets: &[Asset]) -> Router {
    assets.iter().fold(Router::new(), |router, &(path, body)| {
        let content_type = match path.rsplit_once('.') {
            Some((_, "js")) => "text/javascript; charset=utf-8",
            Some((_, "css")) => "text/css; charset=utf-8",
            _ => "text/html; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
            // Other sites import the client library as a module.
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        ];
        router.route(path, get(move || async move { (headers, body) }))
    })
}
