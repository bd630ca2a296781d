//! A tenant at the portal's listener.

use std::net::TcpStream;

use super::{Reply, Site, Value, exchange, request_text};

pub const PORTAL: &str = "portal.listen = '127.0.0.1:0'\nnetwork.allow = ['127.0.0.1']\n";

pub struct Tenant {
    pub address: String,
    pub token: String,
}

impl Site {
    /// `request` is the body that asks for the link. The portal must have no `url`.
    #[track_caller]
    pub fn tenant(&self, name: &str, request: &str) -> Tenant {
        let link = self.admin(&format!("POST /v1/tenants/{name}/portal"), request).expect(200);
        let address = link["url"].as_str().unwrap().split('/').nth(2).unwrap().into();
        Tenant { address, token: link["token"].as_str().unwrap().into() }
    }
}

impl Tenant {
    /// `line` is a method and a path.
    #[track_caller]
    pub fn ask(&self, line: &str, body: impl ToString) -> Reply {
        let token = format!("Authorization: Bearer {}", self.token);
        let headers = if self.token.is_empty() { vec![] } else { vec![&*token] };
        let request = request_text(line, &headers, body.to_string().as_bytes());
        exchange(TcpStream::connect(&self.address).unwrap(), &request).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.ask(&format!("GET {path}"), "").expect(200)
    }

    /// Gives the endpoint's name.
    #[track_caller]
    pub fn add(&self, keys: Value) -> String {
        self.ask("POST /v1/endpoints", keys).expect(201)["name"].as_str().unwrap().into()
    }
}
