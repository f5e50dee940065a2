use super::*;
use crate::net::Host;

#[test]
fn uris_that_rsip_misreads_are_read_rightly() {
    let cases = [
        ("sip:john.doe@host", "john.doe", "host", None),
        ("tel:911;phone-context=x", "911", "", None),
        ("SIPS:a%20b:secret@[2001:DB8::1]:5061;x=a/b:c", "a b", "[2001:db8::1]", Some(5061)),
        ("sip:+1555;npdi@Carrier.Example.;user=phone?Subject=a", "+1555", "carrier.example", None),
        ("sip:host?Replaces=id@elsewhere", "", "host", None),
    ];
    for (text, user, host, port) in cases {
        let uri = Uri::parse(text).unwrap();
        assert_eq!((uri.user.as_str(), uri.host.to_string().as_str(), uri.port), (user, host, port));
    }
    for text in ["", "alice", "sip:", "sip:a@", "sip:2001:db8::1", "sip:a@h:70000", "sip:a b@h", "<sip:h>"] {
        assert_eq!(Uri::parse(text), None, "{text}");
    }
}

#[test]
fn addresses_keep_quoted_text_apart_from_syntax() {
    let address =
        NameAddr::parse(r#""a \"<b>\", c;tag=no" <sip:u@h;lr> ; +sip.instance="<urn:uuid:1;x>";TAG = yes"#)
            .unwrap();
    assert_eq!(address.display_name.as_deref(), Some("a \"<b>\", c;tag=no"));
    assert_eq!(
        (address.parameter("tag"), address.parameter("lr"), address.uri.parameter("lr")),
        (Some("yes"), None, Some(""))
    );
    assert_eq!(address.parameter("+sip.instance"), Some("\"<urn:uuid:1;x>\""));
    assert_eq!(NameAddr::parse("sip:u@h;tag=1").unwrap().uri.text, "sip:u@h");
    assert_eq!(unquote(&quote("\\\"")), "\\\"");
}

#[test]
fn only_the_top_via_is_stamped() {
    let mut headers = Headers::default()
        .with("Via", "SIP/2.0/UDP [::1]:5062; rport ;received=evil;branch=x, SIP/2.0/TCP b;rport");
    assert_eq!(
        headers.top_via().map(|via| (via.host, via.port)),
        Some((Host::Ip("::1".parse().unwrap()), Some(5062)))
    );
    headers.stamp_source("192.0.2.1:7".parse().unwrap());
    assert_eq!(
        headers.get("Via"),
        Some("SIP/2.0/UDP [::1]:5062;branch=x;received=192.0.2.1;rport=7, SIP/2.0/TCP b;rport")
    );
}

const MESSAGE: &[u8] = b"INFO sip:h SIP/2.0\r\nVia: SIP/2.0/TCP a\r\nFrom: <sip:a>\r\nTo: <sip:h>\r\nCall-ID: 1\r\nCSeq: 1 INFO\r\nContent-Length: 5\r\n\r\n\xFF\r\n\r\n";

#[test]
fn a_binary_body_ends_where_content_length_says() {
    let Ok(Message::Request(request)) = Message::parse(&[MESSAGE, b"trailing"].concat()) else { panic!() };
    assert_eq!(request.to_bytes(), MESSAGE);
}

#[test]
fn a_stream_is_framed_wherever_it_is_cut() {
    for cut in 0..MESSAGE.len() {
        assert!(
            matches!(next_frame(&MESSAGE[..cut]), Frame::Incomplete(needed) if needed > cut && needed <= MESSAGE.len()),
            "{cut}"
        );
    }
    assert_eq!(next_frame(&[MESSAGE, MESSAGE].concat()), Frame::Message(MESSAGE.len()));
    assert_eq!(next_frame(b"\r\n\r\nINFO"), Frame::KeepAlive { length: 4, wants_reply: true });
    assert_eq!(next_frame(b"\r\nINFO"), Frame::KeepAlive { length: 2, wants_reply: false });
    for head in
        ["X\r\nl: -1\r\n\r\n", "X\r\nl: 1\r\nl: 2\r\n\r\n", "X\r\nl: 65535\r\n\r\n", &"X".repeat(65_536)]
    {
        assert_eq!(next_frame(head.as_bytes()), Frame::Broken(head.len()));
    }
}

#[test]
fn digests_match_the_published_vectors() {
    use crate::config::DigestAlgorithm::{Md5, Sha256};
    use crate::sip::digest::{Signed, hash};
    // The inputs and results of RFC 7616 3.9.1.
    for (algorithm, expected) in [
        (Md5, "8ca523f5e9506fed4657c9700eebdbec"),
        (Sha256, "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ] {
        let counted = Some(("00000001", "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ"));
        let signed = Signed {
            algorithm,
            method: "GET",
            uri: "/dir/index.html",
            nonce: "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
            counted,
        };
        assert_eq!(
            signed.response(&hash(algorithm, &["Mufasa", "http-auth@example.org", "Circle of Life"])),
            expected
        );
    }
}
