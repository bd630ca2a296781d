//! Asks an issuer for a token, and reads its answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use http::HeaderValue;
use secrecy::ExposeSecret;
use url::form_urlencoded::Serializer;

use super::{OAuth2, Token};
use crate::basics::text::excerpt;
use crate::json;
use crate::transport::dial::Dialer;
use crate::transport::target::{Spellings, form_encoded};
use crate::transport::{BodyWait, Cause, Client, Error, HttpVersion, Post, Response, Target};

/// For a token that does not say how long it lasts, and the most that one is believed.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(30 * 86_400);

/// Tokens of these types are good only with a proof of possession. Any other is sent as a bearer token, since
/// issuers have many names for that, such as `BearerToken`.
const TYPES_THAT_NEED_A_KEY: [&str; 3] = ["dpop", "mac", "pop"];

/// How the client's id and secret are sent. Issuers must take the first way, but many take only one of the others.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Authentication {
    /// Basic, with each part form-encoded first (RFC 6749, 2.3.1).
    #[default]
    EncodedBasic,
    Form,
    PlainBasic,
}

impl OAuth2 {
    /// Tries `way` first, and leaves in it the way that worked.
    pub(super) async fn fetch(&self, way: &mut Authentication, dialer: &Dialer) -> Result<Token, Error> {
        let asked = Instant::now();
        let mut response = self.ask(dialer, *way).await?;
        for other_way in self.ways_besides(*way) {
            if !may_refuse_authentication(&response) {
                break;
            }
            let other = self.ask(dialer, other_way).await?;
            if !is_refusal(&other) {
                (response, *way) = (other, other_way);
            } else if field(&response, "error").is_none_or(|error| error == "invalid_client")
                && (may_refuse_authentication(&other) || field(&other, "error").is_some())
            {
                // It may have got further, and so say more.
                response = other;
            }
        }
        let token =
            if is_refusal(&response) { Err(self.refusal(&response)) } else { read_token(&response, asked) };
        token.map_err(|why| Cause::Unreachable.because(why))
    }

    /// The ways that would make another request than `tried` did.
    fn ways_besides(&self, tried: Authentication) -> Vec<Authentication> {
        use Authentication::{EncodedBasic, Form, PlainBasic};
        let has_two_basics = self.basic_credentials(PlainBasic) != self.basic_credentials(EncodedBasic);
        let ways = [EncodedBasic, Form].into_iter().chain(has_two_basics.then_some(PlainBasic));
        ways.filter(|way| *way != tried).collect()
    }

    async fn ask(&self, dialer: &Dialer, way: Authentication) -> Result<Response, Error> {
        let own = &dialer.target;
        let mut headers = vec![("Accept".to_owned(), HeaderValue::from_static("application/json"))];
        headers
            .extend(own.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("user-agent")).cloned());
        let mut fields = vec![("grant_type", "client_credentials")];
        for (name, value) in
            [("scope", &self.scope), ("audience", &self.audience), ("resource", &self.resource)]
        {
            fields.extend(value.as_deref().map(|value| (name, value)));
        }
        if way == Authentication::Form {
            fields.extend([
                ("client_id", &*self.client_id),
                ("client_secret", self.client_secret.expose_secret()),
            ]);
        } else if let Ok(mut basic) = HeaderValue::try_from(format!("Basic {}", self.basic_credentials(way)))
        {
            basic.set_sensitive(true);
            headers.push(("Authorization".into(), basic));
        }
        let issuer = Target {
            url: self.token_url.clone(),
            headers,
            content_type: HeaderValue::from_static("application/x-www-form-urlencoded"),
            timeout: own.timeout,
            http_version: if own.http_version == HttpVersion::Http1 {
                HttpVersion::Http1
            } else {
                HttpVersion::Auto
            },
            tls: own.tls.clone(),
            guard: own.guard,
            oauth2: None,
        };
        let client = Client::new(Arc::new(issuer), Vec::new(), dialer.network.clone(), dialer.tls.clone());
        let body = Serializer::new(String::new()).extend_pairs(fields).finish().into();
        let post = Post {
            tenant: None,
            headers: &[],
            body,
            success_on: &[],
            body_wait: &|_| BodyWait::UntilTimeout,
        };
        client.send_without_token(&post).await.result
    }

    fn basic_credentials(&self, way: Authentication) -> String {
        let parts = [&*self.client_id, self.client_secret.expose_secret()];
        let pair = if way == Authentication::PlainBasic {
            parts.join(":")
        } else {
            parts.map(form_encoded).join(":")
        };
        base64::engine::general_purpose::STANDARD.encode(pair)
    }

    /// Only the two fields of RFC 6749, 5.2 are repeated, since the rest may be anything.
    fn refusal(&self, response: &Response) -> String {
        let said: Vec<_> =
            ["error", "error_description"].iter().filter_map(|name| field(response, name)).collect();
        let advice = match (said.first().map(String::as_str), response.status.as_u16()) {
            (Some("invalid_scope"), _) => "check oauth2.scope",
            (Some("invalid_target" | "invalid_resource"), _) => "check oauth2.resource and audience",
            (Some("unauthorized_client" | "unsupported_grant_type"), _) => {
                "allow this client the grant client_credentials"
            }
            (Some("invalid_client"), _) | (_, 401) => "check oauth2.client_id and client_secret",
            (_, 300..=399 | 404 | 405) => "check oauth2.token_url",
            (_, 429 | 500..) => "it is down or busy",
            _ => "check the keys of oauth2",
        };
        let secrets = [
            &self.basic_credentials(Authentication::EncodedBasic),
            &self.basic_credentials(Authentication::PlainBasic),
            self.client_secret.expose_secret(),
        ];
        let said = secrets
            .iter()
            .fold(said.join(": "), |said, secret| Spellings::of(secret).removed_from(&said).unwrap_or(said));
        let said = if said.is_empty() { said } else { format!(" ({})", excerpt(&said, 120)) };
        format!("the issuer gave no token: HTTP {}{said}; {advice}", response.status.as_u16())
    }
}

/// Some issuers give their errors with a 200.
fn is_refusal(response: &Response) -> bool {
    !response.status.is_success()
        || (field(response, "error").is_some() && field(response, "access_token").is_none())
}

/// Whether another way to authenticate might do better.
fn may_refuse_authentication(response: &Response) -> bool {
    is_refusal(response) && matches!(response.status.as_u16(), 200..300 | 400 | 401 | 403 | 422)
}

fn read_token(response: &Response, issued: Instant) -> Result<Token, String> {
    let token = field(response, "access_token").filter(|token| !token.is_empty());
    let token =
        token.ok_or("the issuer's answer is not JSON with an access_token; check oauth2.token_url")?;
    let kind = field(response, "token_type").unwrap_or_default().to_ascii_lowercase();
    if TYPES_THAT_NEED_A_KEY.contains(&&*kind) {
        return Err(format!(
            "the issuer's token is of the type {kind}; have it give this client bearer tokens"
        ));
    }
    let seconds = field(response, "expires_in").and_then(|seconds| seconds.parse::<f64>().ok());
    let lifetime = seconds
        .filter(|seconds| *seconds > 0.0)
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    Token::new(&token, issued, lifetime.unwrap_or(USUAL_LIFETIME).min(LONGEST_LIFETIME))
        .ok_or_else(|| "the issuer's token has a character that no header can hold".into())
}

fn field(response: &Response, name: &str) -> Option<String> {
    let body = std::str::from_utf8(&response.body).ok()?.trim_start_matches('\u{feff}').trim();
    json::member(body, name).filter(|value| *value != "null").and_then(json::scalar_text).map(Into::into)
}
