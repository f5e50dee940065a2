//! The configuration together with the certificates that it names.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::config::{Config, ConfigError, Surroundings, Tls};
use crate::net::Transport;

pub struct Settings {
    pub config: Arc<Config>,
    pub acceptor: Option<TlsAcceptor>,
    pub connector: TlsConnector,
    pub redis: Option<redis::Client>,
}

pub fn environment() -> Vec<(String, String)> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect()
}

pub fn load_config(path: &Path) -> Result<Config, ConfigError> {
    Config::load(path, &Surroundings { environment: &environment(), read_file: &|path| std::fs::read(path) })
}

impl Settings {
    /// For a reload, `running` is the configuration in force.
    pub fn load(path: &Path, running: Option<&Config>) -> Result<Self, ConfigError> {
        let mut config = load_config(path)?;
        for key in running.map(|running| config.keep_fixed_keys(running)).unwrap_or_default() {
            log::warn!("{key} has changed, and needs a restart to take effect");
        }
        Self::new(config).map_err(|error| ConfigError { place: path.display().to_string(), ..error })
    }

    pub fn new(config: Config) -> Result<Self, ConfigError> {
        let mut roots = RootCertStore::empty();
        match &config.tls.ca {
            Some(path) => _ = roots.add_parsable_certificates(certificates("tls.ca", path)?),
            None if config.servers().any(|server| server.transport == Transport::Tls) => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            None => {}
        }
        #[allow(deprecated, reason = "webrtc-rs uses ring, and one crypto library is enough")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        // The Redis client takes the process's default, which only the first call sets.
        let _ = (*provider).clone().install_default();
        let supported = "ring has the default TLS versions";
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .expect(supported)
            .with_root_certificates(roots);
        let (server, client) = match identity(&config.tls)? {
            None => (None, client.with_no_client_auth()),
            Some((chain, key)) => {
                let unusable = |error| {
                    ConfigError::at(
                        "tls.key",
                        format!(
                            "cannot be used with tls.certificate ({error}); give the key that the certificate was made for, \
                             which must be RSA of 2048 bits or more, P-256, P-384 or Ed25519"
                        ),
                    )
                };
                let server = ServerConfig::builder_with_provider(provider)
                    .with_safe_default_protocol_versions()
                    .expect(supported)
                    .with_no_client_auth()
                    .with_single_cert(chain.clone(), key.clone_key())
                    .map_err(unusable)?;
                // Some carriers ask who is calling.
                (Some(server), client.with_client_auth_cert(chain, key).map_err(unusable)?)
            }
        };
        Ok(Self {
            redis: config.cluster.redis.as_ref().map(|url| redis_client(&url.0, &config.tls)).transpose()?,
            config: Arc::new(config),
            acceptor: server.map(|server| Arc::new(server).into()),
            connector: Arc::new(client).into(),
        })
    }
}

fn redis_client(url: &str, tls: &Tls) -> Result<redis::Client, ConfigError> {
    let client = match tls.ca.as_ref().filter(|_| url.starts_with("rediss:")) {
        Some(path) => {
            let roots = std::fs::read(path).map_err(|error| unreadable("tls.ca", path, &error))?;
            redis::Client::build_with_tls(
                url,
                redis::TlsCertificates { client_tls: None, root_cert: Some(roots) },
            )
        }
        None => redis::Client::open(url),
    };
    // The URL is left out of the message, as it may hold a password.
    client.map_err(|_| ConfigError::at("cluster.redis", "is not a Redis URL; write it like \"redis://:password@10.0.0.5:6379\", or with rediss:// for TLS"))
}

fn identity(
    tls: &Tls,
) -> Result<Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>, ConfigError> {
    let (Some(certificate), Some(key)) = (&tls.certificate, &tls.key) else { return Ok(None) };
    let chain = certificates("tls.certificate", certificate)?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| match error {
        pem::Error::NoItemsFound => {
            unreadable("tls.key", key, &"it holds no key, or only one with a passphrase")
        }
        error => unreadable("tls.key", key, &error),
    })?;
    Ok(Some((chain, key)))
}

fn certificates(key: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(chain) if chain.is_empty() => Err(unreadable(key, path, &"it holds no certificate")),
        outcome => outcome.map_err(|error| unreadable(key, path, &error)),
    }
}

fn unreadable(key: &str, path: &Path, cause: &dyn std::fmt::Display) -> ConfigError {
    ConfigError::at(
        key,
        format!(
            "{} cannot be read: {cause}; give a PEM file that the daemon's user may read",
            path.display()
        ),
    )
}
