/// A secret follows each of these, up to one of the bytes beside it.
const SECRETS: [(&[u8], &[u8]); 4] =
    [(b"response=", b",\r\n"), (b"bearer ", b"\r\n"), (b"inline:", b"|; \\\r\n"), (b"ice-pwd:", b"\\\"\r\n")];

/// A message, SIP or JSON, with its digests, tokens and media keys overwritten. Its length stays, so
/// that it still parses.
pub fn mask_secrets(message: &[u8]) -> Vec<u8> {
    let mut masked = message.to_vec();
    for (marker, ends) in SECRETS {
        let mut rest = &mut masked[..];
        while let Some(start) = find(rest, marker) {
            rest = &mut rest[start..];
            let secret = rest
                .iter_mut()
                .skip_while(|byte| byte.is_ascii_whitespace())
                .take_while(|byte| !ends.contains(byte));
            secret.filter(|byte| **byte != b'"').for_each(|byte| *byte = b'*');
        }
    }
    masked
}

/// Where the text after `marker` starts. SIP allows white space before an equals sign.
fn find(text: &[u8], marker: &[u8]) -> Option<usize> {
    let (sign, word) = marker.split_last()?;
    text.windows(word.len()).enumerate().filter(|(_, window)| window.eq_ignore_ascii_case(word)).find_map(
        |(index, _)| {
            let after = index + word.len();
            let gap =
                text[after..].iter().take(64).position(|byte| byte == sign || !byte.is_ascii_whitespace())?;
            (text[after + gap] == *sign).then_some(after + gap + 1)
        },
    )
}
