//! `portal`

use clap::Subcommand;
use http::Method;

use super::client::Client;
use super::{Globals, Outcome, flag_values, output};
use crate::basics::text::{printable, url_encoded};
use crate::operations::links::{Link, LinkRequest};
use crate::operations::tokens::Access;

/// Make and revoke links to the portal, where a tenant manages its own endpoints
#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  hookspool portal link acme
  hookspool portal link acme --access read --expires 7d --json
  hookspool portal revoke acme")]
pub enum Command {
    /// Print a link to a tenant's portal
    Link {
        /// The tenant
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        tenant: String,
        /// What the link allows
        #[arg(long, default_value = "manage")]
        access: Access,
        /// How long the link is valid, up to 7d
        #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = flag_values::lifetime)]
        expires: String,
    },
    /// Revoke all of a tenant's links and tokens
    Revoke {
        /// The tenant
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        tenant: String,
    },
}

pub fn path(tenant: &str) -> String {
    format!("/v1/tenants/{}/portal", url_encoded(tenant))
}

impl Command {
    pub fn run(self, globals: &Globals) -> Outcome {
        let client = Client::admin(globals)?;
        match self {
            Self::Link { tenant, access, expires } => {
                let request = LinkRequest { access: Some(access), expires: Some(expires.into()) };
                client.post(&path(&tenant), &request)?.show(|link: Link| output::line(printable(&link.url)))
            }
            Self::Revoke { tenant } => {
                client.send(Method::DELETE, &path(&tenant), &())?;
                if globals.json {
                    output::json("{}")
                } else {
                    output::line(format!("Revoked the links of {}", printable(&tenant)))
                }
            }
        }
    }
}
