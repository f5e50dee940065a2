//! Quoting and lists, as RFC 3261 25.1 has them.

/// Splits at `separator` wherever it is outside quotes and angle brackets, and trims the pieces.
pub fn split_unquoted(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut in_quotes, mut in_brackets, mut escaped) = (false, false, false);
    let is_separator = move |c: char| {
        match c {
            _ if std::mem::take(&mut escaped) => return false,
            '\\' if in_quotes => escaped = true,
            '"' if !in_brackets => in_quotes = !in_quotes,
            '<' if !in_quotes && separator != '<' => in_brackets = true,
            '>' if !in_quotes => in_brackets = false,
            _ => {}
        }
        c == separator && !in_quotes && !in_brackets
    };
    text.split(is_separator).map(str::trim)
}

/// The value of `name` in a list of `name=value` pieces; empty for a bare name.
pub fn parameter<'a>(list: &'a str, separator: char, name: &str) -> Option<&'a str> {
    split_unquoted(list, separator).find_map(|piece| {
        let (key, value) = piece.split_once('=').unwrap_or((piece, ""));
        key.trim().eq_ignore_ascii_case(name).then(|| value.trim())
    })
}

pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

pub fn unquote(text: &str) -> String {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return text.to_owned();
    };
    let mut characters = inner.chars();
    std::iter::from_fn(|| characters.next().and_then(|c| if c == '\\' { characters.next() } else { Some(c) }))
        .collect()
}

/// Text that cannot end its line, whatever a user put in it.
pub fn one_line(text: String) -> String {
    if text.contains(char::is_control) { text.replace(char::is_control, " ") } else { text }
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
