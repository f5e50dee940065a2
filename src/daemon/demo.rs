//! What `ringbridge` runs with no file: SIP and web on loopback, two users, and `echo`.

use super::error::CommandError;
use super::settings::{self, Settings};
use super::{clock, echo};
use crate::config::Config;
use crate::media::Identity;
use crate::random;

/// The settings, and what to print once the gateway is listening.
pub async fn prepare(identity: &Identity) -> Result<(Settings, String), CommandError> {
    let echo = echo::start(identity).await?;
    let [web_password, phone_password] = [(); 2].map(|()| random::token(&mut clock::random(), 16));
    let toml = format!(
        r#"
        domain = "127.0.0.1"
        sip.listen = ["udp://127.0.0.1:5060", "tcp://127.0.0.1:5060"]
        user = [{{ name = "web", password = "{web_password}" }}, {{ name = "phone", password = "{phone_password}" }}]
        route = [{{ match = "echo", to = ["sip:echo@{echo}"] }}]
        "#
    );
    let config = Config::from_toml(&toml, &settings::environment())?;
    let web = config.web.listen.first().map_or(String::new(), |bind| bind.0.to_string());
    let sip = config.sip.listen.first().map_or(String::new(), |listener| listener.address.to_string());
    let banner = format!(
        "\nThe ringbridge demo is running. Open this link and dial echo:\n\n    \
         http://{web}/#user=web&password={web_password}\n\n\
         A SIP softphone on this machine can register, and then dial web or echo:\n\n    \
         server    {sip} (UDP or TCP)\n    user      phone\n    password  {phone_password}\n\n\
         The passwords are new at each start. Ctrl-C stops the demo.\n"
    );
    Ok((Settings::new(config)?, banner))
}
