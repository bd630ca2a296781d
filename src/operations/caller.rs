//! Who is asking, and the checks that every operation passes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::rate_limit::Activity;
use super::{Conditions, Scope};
use crate::event::{Code, Refusal};

/// The operator, or one tenant.
#[derive(Clone)]
pub struct Caller {
    scope: Scope,
}

#[derive(Clone, Copy)]
pub(super) enum Right {
    Read,
    /// To change things, and to see secrets.
    Manage,
    /// For the daemon as a whole.
    Operate,
}

/// An operation that changes or sends something.
pub(super) struct Action {
    name: &'static str,
    endpoint: Option<String>,
    tenant: Option<String>,
    right: Right,
    /// The allowance that it uses, besides that of changes.
    activity: Option<Activity>,
    takes_idempotency_key: bool,
    is_dry_run: bool,
}

impl Action {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            endpoint: None,
            tenant: None,
            right: Right::Manage,
            activity: None,
            takes_idempotency_key: false,
            is_dry_run: false,
        }
    }

    /// `If-Match` is about this endpoint.
    pub fn on_endpoint(name: &'static str, endpoint: &str) -> Self {
        Self { endpoint: Some(endpoint.into()), ..Self::new(name) }
    }

    pub fn on_tenant(name: &'static str, tenant: &str) -> Self {
        Self { tenant: Some(tenant.into()), ..Self::new(name) }
    }

    pub fn for_the_operator(self) -> Self {
        Self { right: Right::Operate, ..self }
    }

    pub fn limited_as(self, activity: Activity) -> Self {
        Self { activity: Some(activity), ..self }
    }

    /// For what creates or sends something, so that doing it twice is not the same as doing it once.
    pub fn once(self) -> Self {
        Self { takes_idempotency_key: true, ..self }
    }

    /// A dry run is neither remembered nor logged.
    pub fn dry_run(self, is_dry_run: bool) -> Self {
        Self { is_dry_run, ..self }
    }
}

impl Caller {
    pub(super) fn new(scope: Scope) -> Self {
        Self { scope }
    }

    pub fn with(self, conditions: Conditions) -> Self {
        Self { scope: Scope { conditions, ..self.scope } }
    }

    /// For a page that knows the version of the endpoint that it showed.
    pub fn if_match(&self, tag: Option<&str>) -> Self {
        let conditions = Conditions { if_match: tag.map(Into::into), ..self.scope.conditions.clone() };
        self.clone().with(conditions)
    }

    /// `None` for the operator.
    pub fn tenant(&self) -> Option<&str> {
        self.scope.tenant()
    }

    pub fn is_operator(&self) -> bool {
        self.scope.is_operator()
    }

    pub fn may_manage(&self) -> bool {
        self.scope.may_manage()
    }

    /// For a page that would otherwise ask a question whose answer is refused.
    pub fn must_manage(&self) -> Result<(), Refusal> {
        self.admit(Right::Manage).map(drop)
    }

    /// Counts the time that `work` takes against the tenant's allowance of requests.
    pub fn charged<T>(&self, work: impl FnOnce() -> T) -> T {
        self.scope.charged(work)
    }

    /// For an operation that changes nothing.
    pub(super) fn admit(&self, right: Right) -> Result<&Scope, Refusal> {
        match right {
            Right::Manage if !self.may_manage() => {
                Err(Code::Forbidden
                    .because("this token is for reading: it changes nothing, and sees no secret"))
            }
            Right::Operate if !self.is_operator() => Err(Code::Forbidden.because("this is for the operator")),
            Right::Read | Right::Manage | Right::Operate => Ok(&self.scope),
        }
    }

    /// Does `work` if the caller may, unless this request repeats one that was done.
    pub(super) async fn perform<
        'a,
        T: Serialize + DeserializeOwned,
        Work: Future<Output = Result<T, Refusal>>,
    >(
        &'a self,
        action: Action,
        work: impl FnOnce(&'a Scope) -> Work,
    ) -> Result<T, Refusal> {
        let scope = self.admit(action.right)?;
        scope.spend(Activity::Change)?;
        let Action { name, endpoint, tenant, activity, is_dry_run, .. } = &action;
        let checked = async {
            endpoint.iter().try_for_each(|endpoint| scope.check_version(endpoint))?;
            activity.iter().try_for_each(|activity| scope.spend(*activity))?;
            let result = work(scope).await?;
            if !is_dry_run {
                tracing::info!(
                    action = name,
                    endpoint,
                    tenant,
                    by_tenant = scope.tenant(),
                    "carried out a request"
                );
            }
            Ok(result)
        };
        match &scope.conditions.idempotency {
            Some(idempotency) if action.takes_idempotency_key && !is_dry_run => {
                idempotency.once(&scope.daemon, scope.tenant(), checked).await
            }
            _ => checked.await,
        }
    }
}
