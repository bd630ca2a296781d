//! Why a request was not carried out, in the form that clients receive.

use http::StatusCode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    Malformed,
    UnknownField,
    InvalidField,
    InvalidConfig,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Timeout,
    Conflict,
    PreconditionFailed,
    TooLarge,
    RateLimited,
    TooManyConnections,
    ShuttingDown,
    StorageFailed,
    StorageFull,
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::Malformed | Self::UnknownField | Self::InvalidField | Self::InvalidConfig => {
                StatusCode::BAD_REQUEST
            }
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::Conflict => StatusCode::CONFLICT,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooManyConnections | Self::ShuttingDown | Self::StorageFailed => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::StorageFull => StatusCode::INSUFFICIENT_STORAGE,
        }
    }

    pub fn because(self, message: impl Into<String>) -> Refusal {
        Refusal { code: self, message: message.into(), index: None, field: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error, utoipa::ToSchema)]
#[error("{message}")]
pub struct Refusal {
    pub code: Code,
    pub message: String,
    /// Which event of a bulk request is at fault, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<usize>,
    /// Which of the event's fields is at fault.
    #[serde(skip)]
    pub field: Option<Box<str>>,
}

impl Refusal {
    pub fn in_field(self, name: &str) -> Self {
        Self { field: Some(name.into()), ..self }
    }

    pub fn shutting_down() -> Self {
        Code::ShuttingDown.because("the daemon is shutting down; try again")
    }

    /// For a tenant or a stranger. The cause of a storage fault can name hosts, roles and paths.
    pub fn public_message(&self) -> &str {
        match self.code {
            Code::StorageFailed => {
                "the service has a fault; if you made a change, check later whether it took effect"
            }
            _ => &self.message,
        }
    }

    /// `{"error":{…}}`
    pub fn to_json(&self) -> Vec<u8> {
        serde_json::json!({ "error": self }).to_string().into_bytes()
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded => Code::StorageFull.because(format!("the disk is full: {error}")),
            _ => Code::StorageFailed.because(format!("storage failed: {error}")),
        }
    }
}
