//! From a file's bytes and the environment to checked settings, or to an error that says what to mend.

use std::path::Path;
use std::{fmt, io};

use config::{Environment, File, FileFormat};

use super::Config;

const ENVIRONMENT_PREFIX: &str = "RINGBRIDGE";

/// What loading needs from outside, so that it does no I/O of its own.
pub struct Surroundings<'a> {
    pub environment: &'a [(String, String)],
    pub read_file: &'a dyn Fn(&Path) -> io::Result<Vec<u8>>,
}

#[derive(Debug, PartialEq)]
pub struct ConfigError {
    /// The file and line, or the environment variable.
    pub place: String,
    /// Like `trunk[0].address`; empty for a fault in the file as a whole.
    pub key: String,
    /// The cause and the mend.
    pub message: String,
}

impl ConfigError {
    pub fn at(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { place: String::new(), key: key.into(), message: message.into() }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.place, &self.key].into_iter().filter(|part| !part.is_empty()) {
            write!(f, "{part}: ")?;
        }
        f.write_str(&self.message)
    }
}

impl Config {
    pub fn load(path: &Path, surroundings: &Surroundings) -> Result<Self, ConfigError> {
        let in_file =
            |message| ConfigError { place: path.display().to_string(), key: String::new(), message };
        let bytes = (surroundings.read_file)(path).map_err(|error| {
            in_file(format!("cannot be read: {error}; check the path and its permissions"))
        })?;
        let text = decode(&bytes).map_err(in_file)?;
        let directory = path.parent().unwrap_or(Path::new(""));
        let loaded = parse(&text, surroundings).and_then(|config| config.finish(directory, surroundings));
        loaded.map_err(|error| ConfigError { place: locate(&error.key, path, &text, surroundings), ..error })
    }

    /// Settings from text in memory, which can name no file.
    pub fn from_toml(text: &str, environment: &[(String, String)]) -> Result<Self, ConfigError> {
        let surroundings = Surroundings { environment, read_file: &|_| Err(io::ErrorKind::NotFound.into()) };
        parse(text, &surroundings)?.finish(Path::new(""), &surroundings)
    }
}

fn parse(text: &str, surroundings: &Surroundings) -> Result<Config, ConfigError> {
    let variables = surroundings.environment.iter().filter(|(name, _)| is_override(name)).cloned().collect();
    let overrides = Environment::with_prefix(ENVIRONMENT_PREFIX).prefix_separator("_").separator("__");
    let merged = config::Config::builder()
        .add_source(File::from_str(text, FileFormat::Toml))
        .add_source(overrides.source(Some(variables)))
        .build()
        .map_err(|error| ConfigError::at("", syntax_message(&error.to_string())))?;
    serde_path_to_error::deserialize(merged).map_err(|error| {
        let key = error.path().to_string();
        ConfigError::at(key.trim_matches('.'), explain(error.inner()))
    })
}

/// Other `RINGBRIDGE_` variables, such as those Kubernetes sets for a service of that name, are not ours.
fn is_override(variable: &str) -> bool {
    let key = variable.strip_prefix(ENVIRONMENT_PREFIX).and_then(|rest| rest.strip_prefix('_'));
    key.is_some_and(|key| key.contains("__") || key == "DOMAIN" || key == "ALIASES")
}

/// Drops the quoted line from the parser's report, since it may hold a password.
fn syntax_message(report: &str) -> String {
    let is_excerpt =
        |line: &&str| line.trim_start().trim_start_matches(char::is_numeric).trim_start().starts_with('|');
    let lines: Vec<_> = report.lines().filter(|line| !line.is_empty() && !is_excerpt(line)).collect();
    format!("{}; mend that line (text goes in straight double quotes)", lines.join(": "))
}

fn explain(error: &config::ConfigError) -> String {
    let message = match error {
        config::ConfigError::At { error, .. } => return explain(error),
        config::ConfigError::Type { expected, .. } => {
            return format!("has the wrong kind of value; write {expected}");
        }
        config::ConfigError::NotFound(key) => {
            return format!("the key `{}` is missing; add it", key.rsplit(['.', ']']).next().unwrap_or(key));
        }
        other => other.to_string(),
    };
    if message.starts_with("invalid type: map, expected a sequence") {
        return "can be given many times; write its heading with double brackets, like [[user]]".into();
    }
    if !message.starts_with("unknown field") {
        return message;
    }
    let mut quoted = message.split('`').skip(1).step_by(2);
    let unknown = quoted.next().unwrap_or_default().to_lowercase();
    let known: Vec<_> = quoted.collect();
    let closest = known.iter().min_by_key(|key| strsim::damerau_levenshtein(key, &unknown));
    match closest.filter(|key| strsim::damerau_levenshtein(key, &unknown) <= 2) {
        Some(key) => format!("unknown key; did you mean `{key}`?"),
        None => format!("unknown key; remove it or use one of {}", known.join(", ")),
    }
}

/// Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ends.
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16(&units).ok().filter(|text| rest.is_empty() && !text.contains('\0'));
        text.ok_or_else(|| "is neither UTF-8 nor UTF-16; save it as UTF-8".to_owned())
    };
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()].iter().filter(|b| **b == b'\n').count();
            format!("line {line} is not UTF-8, and its code page cannot be known; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn locate(key: &str, path: &Path, text: &str, surroundings: &Surroundings) -> String {
    let variable = format!("{ENVIRONMENT_PREFIX}_{}", key.replace('.', "__").to_uppercase());
    if surroundings.environment.iter().any(|(name, _)| *name == variable) {
        return format!("environment variable {variable}");
    }
    match line_of(key, text) {
        Some(line) => format!("{}:{line}", path.display()),
        None => path.display().to_string(),
    }
}

/// The line that sets `key`, or else the heading of its table.
fn line_of(key: &str, text: &str) -> Option<usize> {
    let mut table = String::new();
    let mut arrays_seen = Vec::new();
    let mut heading = None;
    for (index, line) in text.lines().map(str::trim).enumerate() {
        if let Some((name, _)) = line.strip_prefix("[[").and_then(|rest| rest.split_once(']')) {
            table = format!("{name}[{}]", arrays_seen.iter().filter(|seen| **seen == name).count());
            arrays_seen.push(name);
        } else if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            table = name.to_owned();
        } else {
            let name = line.split_once('=').map(|(name, _)| format!("{table}.{}", name.trim()));
            if name.is_some_and(|name| name.trim_start_matches('.') == key) {
                return Some(index + 1);
            }
            continue;
        }
        if key.split('.').next().is_some_and(|first| first == table || table == format!("{first}[0]")) {
            heading = Some(index + 1);
        }
    }
    heading
}
