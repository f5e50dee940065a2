//! Quoting and lists, as RFC 3261 25.1 has them.

/// Splits at an ASCII `separator` wherever it is outside quotes and angle brackets, and trims the pieces.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_unquoted(text, separator as u8);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
}

fn find_unquoted(text: &str, separator: u8) -> Option<usize> {
    let (mut in_quotes, mut in_brackets, mut escaped) = (false, false, false);
    text.bytes().position(|byte| {
        match byte {
            _ if std::mem::take(&mut escaped) => return false,
            b'\\' if in_quotes => escaped = true,
            b'"' if !in_brackets => in_quotes = !in_quotes,
            b'<' if !in_quotes && separator != b'<' => in_brackets = true,
            b'>' if !in_quotes => in_brackets = false,
            _ => {}
        }
        byte == separator && !in_quotes && !in_brackets
    })
}

/// The value of `name` in a list of `name=value` pieces; empty for a bare name.
pub fn parameter<'a>(list: &'a str, separator: char, name: &str) -> Option<&'a str> {
    split_unquoted(list, separator).find_map(|piece| {
        let (_, rest) =
            piece.split_at_checked(name.len()).filter(|(key, _)| key.eq_ignore_ascii_case(name))?;
        if rest.is_empty() { Some("") } else { rest.trim_start().strip_prefix('=').map(str::trim_start) }
    })
}

pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

pub fn unquote(text: &str) -> String {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return text.to_owned();
    };
    if !inner.contains('\\') {
        return inner.to_owned();
    }
    let mut characters = inner.chars();
    std::iter::from_fn(|| characters.next().and_then(|c| if c == '\\' { characters.next() } else { Some(c) }))
        .collect()
}

/// Text that cannot end its line, whatever a user put in it.
pub fn one_line(text: String) -> String {
    let is_plain = text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~'));
    if is_plain { text } else { text.replace(char::is_control, " ") }
}

/// UTF-8 if it is that, and otherwise Latin-1, which the flag then says.
pub fn decode(bytes: &[u8]) -> (String, bool) {
    match std::str::from_utf8(bytes) {
        Ok(text) => (text.to_owned(), false),
        Err(_) => (bytes.iter().copied().map(char::from).collect(), true),
    }
}

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte))
}
