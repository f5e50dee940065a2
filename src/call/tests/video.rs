use serde_json::json;

use super::script::*;
use super::world::{line, peer};
use crate::sip::Method;

const BROWSER_FORMATS: &str = "a=rtpmap:96 VP8/90000\r\na=rtcp-fb:96 nack\r\na=rtcp-fb:96 nack pli\r\n\
    a=rtpmap:97 rtx/90000\r\na=fmtp:97 apt=96\r\na=rtpmap:98 AV1/90000\r\n";
const PHONE_VIDEO: &str = "m=video 7010 RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\n";

/// A browser's offer of audio, and of video in the same bundle.
fn with_video(tab: Tab, extra: &str) -> String {
    let audio = tab.offer("sendrecv").replace("t=0 0\r\n", "t=0 0\r\na=group:BUNDLE 0 1\r\n");
    format!(
        "{audio}m=video 9 UDP/TLS/RTP/SAVPF 96 97 98\r\na=mid:1\r\na=rtcp-mux\r\n{BROWSER_FORMATS}{extra}"
    )
}

fn video_of(sdp: &str) -> &str {
    &sdp[sdp.find("m=video").unwrap()..]
}

/// Alice's video call to the trunk: what the trunk is offered, and what she is answered.
fn call(s: &mut Script, offered: &str, answered: &str) -> (Tab, String, String) {
    let tab = s.log_in("alice");
    s.tell(tab, json!({ "type": "offer", "to": "9001", "sdp": with_video(tab, offered) }));
    let invite = s.accept(A, Method::Invite, Some(&(pcmu(7002) + answered)));
    (tab, invite.sdp().unwrap().to_string(), s.gets_sdp(tab, "answer"))
}

#[test]
fn limits_and_sizes_are_carried_over() {
    let limits = "b=AS:384\r\na=imageattr:96 recv [x=320,y=240]\r\n";
    let (_, offer, answer) =
        call(&mut Script::new(), "b=TIAS:1000000\r\n", &format!("{PHONE_VIDEO}{limits}"));
    assert!(line(video_of(&offer), "b=AS:").is_some_and(|kilobits| kilobits.starts_with("10")), "{offer}");
    assert!(!offer.contains("AV1") && !offer.contains("rtx"));
    assert_eq!(line(video_of(&answer), "b=AS:"), Some("384"));
    assert_eq!(line(&answer, "a=imageattr:"), Some("* recv [x=320,y=240]"));
    assert_eq!(line(&answer, "a=group:"), Some("BUNDLE 0 1"));
}

#[test]
fn a_simulcast_offer_is_answered_with_one_layer() {
    let layers = "a=rid:h send\r\na=rid:l send\r\na=simulcast:send h;l\r\n";
    let (_, offer, answer) = call(&mut Script::new(), layers, PHONE_VIDEO);
    assert!(video_of(&answer).lines().next().unwrap().ends_with(" 96 97"));
    assert!([offer, answer].iter().all(|sdp| !sdp.contains("simulcast") && !sdp.contains("a=rid")));
}

#[test]
fn with_no_common_codec_the_call_goes_on_with_audio() {
    let mut s = Script::new();
    let (tab, offer, answer) = call(&mut s, "", "m=video 7010 RTP/AVP 34\r\na=rtpmap:34 H263/90000\r\n");
    assert!(video_of(&answer).starts_with("m=video 0 "));
    s.play(tab.media_port(), 0, &answer);
    s.play(7002, 0, &offer);
    s.assert_hear_each_other(ALICE, 7002);
    s.tell(tab, json!({ "type": "hangup" }));
    s.accept(A, Method::Bye, None);
    s.assert_nothing_left();
}

#[test]
fn a_phone_with_no_feedback_is_asked_for_a_key_frame_by_info_once_at_the_start() {
    let mut s = Script::new();
    let (_, offer, _) = call(&mut s, "", PHONE_VIDEO);
    let port = line(&offer, "m=video ").unwrap().split(' ').next().unwrap().parse().unwrap();
    let send = |s: &mut Script, sequence: u8| {
        s.rtp(peer(7010), port, &[0x80, 96, 0, sequence, 0, 0, 0, sequence, 0, 0, 0, 7, 1]);
        s.wait(600);
    };
    send(&mut s, 1);
    let request = s.accept(A, Method::Info, None);
    assert!(String::from_utf8_lossy(&request.body).contains("picture_fast_update"));
    send(&mut s, 2);
    assert_eq!(s.count(A, Method::Info), 0);
}
