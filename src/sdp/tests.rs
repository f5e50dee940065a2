use super::*;

const CLEAN: &str = "v=0\r\no=- 7 8 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 0 101\r\nb=AS:80\r\na=rtpmap:101 telephone-event/8000\r\na=sendonly\r\n";

#[test]
fn a_clean_description_is_written_back_as_it_was() {
    assert_eq!(Sdp::parse(CLEAN).unwrap().to_string(), CLEAN);
}

#[test]
fn sloppy_syntax_reads_the_same_as_clean() {
    let sloppy = "\n v=0 \nc=in ip4  192.0.2.1/127\no=Desk Phone 7 8 IN IP4 192.0.2.1\nnoise\n\
        M=AUDIO  4000/2  RTP/AVP 0  101 \rb=as: 80\nb=X-odd\na=RTPMAP: 101 telephone-event/8000\n\na=SendOnly\0";
    assert_eq!(Sdp::parse(sloppy), Sdp::parse(CLEAN));
}

#[test]
fn faults_name_their_line() {
    assert_eq!(Sdp::parse("hello"), Err(SdpError::NoVersion));
    assert_eq!(Sdp::parse("v=0\r\nm=audio 70000 RTP/AVP 0"), Err(SdpError::BadMediaLine(2)));
    assert_eq!(Sdp::parse("v=0\r\ns=-\r\nc=IN"), Err(SdpError::BadConnection(3)));
}

#[test]
fn size_and_media_lines_are_bounded() {
    let with_lines = |count| Sdp::parse(&format!("v=0\r\n{}", "m=audio 1 RTP/AVP 0\r\n".repeat(count)));
    assert_eq!(with_lines(32).unwrap().media.len(), 32);
    assert_eq!(with_lines(33), Err(SdpError::TooManyMediaLines));
    assert_eq!(with_lines(4000), Err(SdpError::TooLong));
}
