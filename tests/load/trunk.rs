//! The trunk: it answers every call at once, in PCMU.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};

use crate::speech::{Speech, Talker};
use crate::{Options, sip, udp};

pub struct Trunk {
    signalling: UdpSocket,
    /// One for all calls, which leaves more of the generator's core for more calls.
    media: UdpSocket,
    calls: Vec<Option<(SocketAddr, Talker)>>,
    by_address: HashMap<SocketAddr, usize>,
}

impl Trunk {
    pub fn new(port: u16) -> Self {
        let media = udp::bind(0);
        setsockopt(&media, sockopt::RcvBufForce, &(64 << 20))
            .or_else(|_| setsockopt(&media, sockopt::RcvBuf, &(64 << 20)))
            .unwrap();
        Self { signalling: udp::bind(port), media, calls: Vec::new(), by_address: HashMap::new() }
    }

    pub fn talker(&mut self, index: usize) -> Option<&mut Talker> {
        self.calls.get_mut(index)?.as_mut().map(|(_, talker)| talker)
    }

    pub fn talkers(&mut self) -> impl Iterator<Item = &mut Talker> {
        self.calls.iter_mut().flatten().map(|(_, talker)| talker)
    }

    pub fn speak(&mut self, index: usize, speech: &Speech) {
        if let Some(Some((_, talker))) = self.calls.get_mut(index) {
            talker.speak(speech);
        }
    }

    pub fn flush(&mut self, index: usize) {
        if let Some(Some((to, talker))) = self.calls.get_mut(index) {
            talker.flush(|packet| _ = self.media.send_to(packet, *to));
        }
    }

    pub fn receive(&mut self, options: &Options) {
        let mut buffer = [0; 4096];
        while let Some((packet, from, at)) = udp::receive(&self.media, &mut buffer) {
            if let Some((_, talker)) =
                self.by_address.get(&from).and_then(|index| self.calls[*index].as_mut())
            {
                talker.hear(packet, at);
            }
        }
        while let Some((request, from, _)) = udp::receive(&self.signalling, &mut buffer) {
            let request = String::from_utf8_lossy(request);
            if let Some(response) = self.respond(&request, options) {
                self.signalling.send_to(response.as_bytes(), from).unwrap();
            }
        }
    }

    fn respond(&mut self, request: &str, options: &Options) -> Option<String> {
        if request.starts_with("ACK") {
            return None;
        }
        let copied = request.lines().filter(|line| {
            ["Via:", "Record-Route:", "From:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name))
        });
        let to = sip::value(request, "To: ");
        let mut head = format!(
            "SIP/2.0 200 OK\r\n{}To: {};tag=trunk\r\n",
            copied.flat_map(|line| [line, "\r\n"]).collect::<String>(),
            to.trim_end_matches(";tag=trunk")
        );
        if !request.starts_with("INVITE") {
            return Some(sip::with_body(head, ""));
        }
        let (index, address): (usize, _) = (
            sip::between(to, "sip:", '@').strip_prefix(&options.prefix)?.parse().ok()?,
            sip::media_address(request),
        );
        self.calls.resize_with(self.calls.len().max(index + 1), || None);
        self.calls[index].get_or_insert_with(|| (address, Talker::new(index, false, options).at_trunk()));
        self.by_address.insert(address, index);
        head += &format!("Contact: <sip:127.0.0.1:{}>\r\n", options.trunk_port);
        let port = self.media.local_addr().ok()?.port();
        let sdp = format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\na=ptime:20\r\na=sendrecv\r\n"
        );
        Some(sip::with_body(head, &sdp))
    }
}
