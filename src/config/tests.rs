use std::io;
use std::path::Path;

use super::*;

const EXAMPLE: &str = include_str!("../../etc/ringbridge.toml");
const SMALL: &str = "domain = \"gw.test\"\n\n[[user]]\nname = \"alice\"\npassword = \"pässword\"\n\n[[trunk]]\nname = \"pstn\"\naddress = \"udp://192.0.2.1\"\n\n[[route]]\nmatch = \"9*\"\nto = [\"trunk:pstn\"]\n";

fn load_with(bytes: &[u8], environment: &[(&str, &str)]) -> Result<Config, String> {
    let read_file = |path: &Path| match path.to_str() {
        Some("etc/gw.toml") => Ok(bytes.to_vec()),
        Some("etc/secret" | "/run/credentials/secret") => Ok(b"from a file\r\n".to_vec()),
        _ => Err(io::ErrorKind::NotFound.into()),
    };
    let environment: Vec<_> =
        environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    Config::load(Path::new("etc/gw.toml"), &Surroundings { environment: &environment, read_file: &read_file })
        .map_err(|error| error.to_string())
}

fn load(text: &str) -> Result<Config, String> {
    load_with(text.as_bytes(), &[])
}

#[test]
fn an_empty_file_and_the_example_are_usable() {
    assert_eq!(load(""), Ok(Config::default()));
    assert_eq!(load(EXAMPLE).unwrap().domain, "gw.example.com");
    let uncommented = EXAMPLE
        .replace("\n#[", "\n[")
        .lines()
        .map(|line| {
            line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_lowercase)).unwrap_or(line)
        })
        .collect::<Vec<_>>()
        .join("\n");
    assert_eq!(load(&uncommented).unwrap().routes.len(), 2);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", SMALL.replace('\n', "\r\n"));
    let cased = SMALL
        .replace("gw.test", "GW.Test")
        .replace("alice", "Alice")
        .replace("udp:", "UDP:")
        .replace("trunk:pstn", "Trunk:PSTN")
        + "fork = 'Sequential'\nring_timeout = '2M'";
    let forms = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SMALL, u16::to_le_bytes),
        SMALL.replace('\n', "\r").into(),
        cased.into(),
    ];
    for bytes in forms {
        assert_eq!(load_with(&bytes, &[]).unwrap(), load(SMALL).unwrap());
    }
}

#[test]
fn an_error_gives_the_place_the_key_the_cause_and_the_mend() {
    let cases = [
        (
            SMALL.replace("password", "pasword"),
            "etc/gw.toml:5: user[0].pasword: unknown key; did you mean `password`?",
        ),
        (
            SMALL.replace("domain", "colour"),
            "etc/gw.toml:1: colour: unknown key; remove it or use one of domain, aliases,",
        ),
        (
            SMALL.replace("udp://", ""),
            "etc/gw.toml:9: trunk[0].address: \"192.0.2.1\" is not a SIP address; write it like",
        ),
        (SMALL.replace("address", "#"), "etc/gw.toml:7: trunk[0]: the key `address` is missing; add it"),
        (
            SMALL.replace("trunk:pstn", "trunk:psnt"),
            "etc/gw.toml:13: route[0].to: there is no trunk \"psnt\"; add a [[trunk]]",
        ),
        (
            SMALL.replace("[[user]]", "[user]"),
            "etc/gw.toml:3: user: can be given many times; write its heading with double brackets",
        ),
        (
            format!("{SMALL}ring_timeout = 60"),
            "etc/gw.toml:14: route[0].ring_timeout: \"60\" is not a time with a unit; write it like",
        ),
        (format!("{SMALL}[media]\nwebrtc_port = 70000"), "etc/gw.toml:15: media.webrtc_port: "),
        (
            format!("{SMALL}[media]\nsip_codecs = ['g729']"),
            "etc/gw.toml:15: media.sip_codecs: \"g729\" is not known; write one of opus, g722, pcmu, pcma",
        ),
        (
            format!("{SMALL}[[user]]\nname = 'ALICE'\npassword = 'x'"),
            "etc/gw.toml:15: user[1].name: \"alice\" is used twice",
        ),
        (format!("{SMALL}[web]\ntls_listen = '127.0.0.1:8443'"), "etc/gw.toml: tls.certificate: is missing"),
        (
            format!("{SMALL}[sip]\npass_headers = ['From']"),
            "etc/gw.toml:15: sip.pass_headers: \"From\" cannot be passed on",
        ),
        (
            SMALL.replace("password = ", "password_file = "),
            "etc/gw.toml:5: user[0].password_file: etc/pässword cannot be read",
        ),
    ];
    for (text, expected) in cases {
        let error = load(&text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn an_ambiguous_or_broken_file_names_its_line_and_shows_no_secret() {
    let latin1: Vec<u8> = SMALL.chars().map(|c| c as u8).collect();
    assert!(load_with(&latin1, &[]).unwrap_err().starts_with("etc/gw.toml: line 5 is not UTF-8"));
    let error = load(&SMALL.replace("\"pässword\"", "hunter2")).unwrap_err();
    assert!(error.contains("line 5") && !error.contains("hunter2"), "{error}");
}

#[test]
fn the_environment_overrides_keys() {
    let variables = [
        ("RINGBRIDGE_MEDIA__WEBRTC_PORT", "4000"),
        ("RINGBRIDGE_MEDIA__SIP_CODECS", "pcma,PCMU"),
        ("RINGBRIDGE_DOMAIN", "other.test"),
        ("RINGBRIDGE_PORT_5060_UDP", "x"),
    ];
    let config = load_with(SMALL.as_bytes(), &variables).unwrap();
    assert_eq!(
        (config.media.webrtc_port, config.media.sip_codecs.0, config.domain),
        (4000, vec![Codec::Pcma, Codec::Pcmu], "other.test".into())
    );
    let error = load_with(b"", &[("RINGBRIDGE_MEDIA__BINT", "x")]).unwrap_err();
    assert_eq!(
        error,
        "environment variable RINGBRIDGE_MEDIA__BINT: media.bint: unknown key; did you mean `bind`?"
    );
}

#[test]
fn a_secret_can_come_from_a_file() {
    let config = load(&SMALL.replace("password = \"pässword\"", "password_file = 'secret'")).unwrap();
    assert_eq!(config.users[0].password, Some(Secret("from a file".into())));
    assert!(!format!("{config:?}").contains("from a file"));
}

#[test]
fn the_narrowest_accept_from_wins() {
    let trunk = |name, source| {
        format!("[[trunk]]\nname = '{name}'\naddress = 'udp://10.0.0.1'\naccept_from = '{source}'\n")
    };
    let config = load(
        &[trunk("range", "10.0.0.0/8"), trunk("host", "10.0.0.1"), trunk("port", "10.0.0.1:5070")].concat(),
    )
    .unwrap();
    let names = ["10.0.0.1:5070", "10.0.0.1:5060", "10.9.9.9:1", "11.0.0.1:5070"]
        .map(|source| config.trunk_accepting(source.parse().unwrap()).map(|trunk| trunk.name.as_str()));
    assert_eq!(names, [Some("port"), Some("host"), Some("range"), None]);
}

#[test]
fn the_manual_has_every_key_with_its_default() {
    let rows =
        include_str!("../../docs/configuration.md").lines().filter_map(|line| line.strip_prefix("| `"));
    let rows: Vec<_> = rows.filter_map(|row| row.split_once("` |")).collect();
    let base = format!("{SMALL}[[network]]\nrange = '10.0.0.0/8'\n");
    let config = load(&base).unwrap();

    // Debug prints a table's fields one step in, and an array's two.
    let (text, mut keys, mut table) = (format!("{config:#?}"), Vec::new(), "");
    for (indented, value) in text.lines().filter_map(|line| line.split_once(": ")) {
        let name = indented.trim_start();
        let is_array = ["networks", "users", "trunks", "routes"].contains(&table);
        match indented.len() - name.len() {
            4 if value.ends_with(['{', '[']) => table = name,
            4 => keys.push(name.to_owned()),
            8 if !is_array => keys.push(format!("{table}.{name}")),
            12 if is_array => {
                keys.push(format!("{}.{}", &table[..table.len() - 1], name.replace("pattern", "match")))
            }
            _ => {}
        }
    }
    let mut listed: Vec<_> = rows.iter().map(|(key, _)| *key).collect();
    listed.sort_unstable();
    keys.sort_unstable();
    assert_eq!(listed, keys);

    for (key, rest) in rows {
        let Some((default, _)) = rest.strip_prefix(" `").and_then(|rest| rest.split_once('`')) else {
            continue;
        };
        let header = key.split_once('.').map(|(table, name)| (format!("[[{table}]]\n"), name));
        match header.filter(|(header, _)| base.contains(header)) {
            Some((header, name)) => assert_eq!(
                load(&base.replace(&header, &format!("{header}{name} = {default}\n"))).as_ref(),
                Ok(&config),
                "{key}"
            ),
            None => assert_eq!(load(&format!("{key} = {default}")), Ok(Config::default()), "{key}"),
        }
    }
}
