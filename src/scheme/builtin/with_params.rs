//! The built-in schemes that have their parameters set.

use super::catalogue::*;
use crate::{ConfigError, Scheme};

/// The scheme to choose for a new API: RFC 9421 over the method, host, path and query, with a
/// digest of the body, a timestamp and a nonce.
///
/// Keys are HMAC-SHA256 unless [`Key::with_algorithm`](crate::Key::with_algorithm) says otherwise.
pub fn recommended() -> Scheme {
    rfc9421().with_param("require", "@method @authority @path nonce").expect(TESTED)
}

/// The scheme of Kong's `hmac-auth` plugin: `cavage` in its dialect.
pub fn cavage_kong() -> Scheme {
    cavage().with_param("dialect", "kong").expect(TESTED)
}

/// The scheme of APISIX's `hmac-auth` plugin: `cavage` in its dialect.
pub fn cavage_apisix() -> Scheme {
    cavage().with_param("dialect", "apisix").expect(TESTED)
}

/// The scheme `aws-sigv4` for one region and service. The service `s3` has S3's rules.
///
/// # Errors
/// Fails if the region or the service is empty, or has anything but letters, digits and `-._~`.
pub fn aws_sigv4(region: &str, service: &str) -> Result<Scheme, ConfigError> {
    aws_sigv4_unscoped().with_param("region", region)?.with_param("service", service)
}

/// The scheme `alipay`, for your app.
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn alipay(app_id: &str) -> Result<Scheme, ConfigError> {
    alipay_unscoped().with_param("app_id", app_id)
}

/// The scheme `apple-app-store`, for your app. `environment` is `Production`, `Sandbox`, or both
/// with a comma between. The secret is Apple's root certificate.
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn apple_app_store(bundle_id: &str, environment: &str) -> Result<Scheme, ConfigError> {
    apple_app_store_unscoped()
        .with_param("bundle_id", bundle_id)?
        .with_param("environment", environment)
}

/// The scheme `aws-sns`, for one topic or for several with commas between. It needs
/// [`Allow::UnsignedBody`](crate::Allow).
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn aws_sns(topic_arn: &str) -> Result<Scheme, ConfigError> {
    aws_sns_unscoped().with_param("topic_arn", topic_arn)
}

/// The scheme `google-pubsub`, for a subscription's audience and its service account's address. It
/// needs [`Allow::UnsignedBody`](crate::Allow).
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn google_pubsub(audience: &str, email: &str) -> Result<Scheme, ConfigError> {
    google_pubsub_unscoped().with_param("audience", audience)?.with_param("email", email)
}

/// The scheme `paypal`, for the webhook that has this ID in PayPal's dashboard.
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn paypal(webhook_id: &str) -> Result<Scheme, ConfigError> {
    paypal_unscoped().with_param("webhook_id", webhook_id)
}

/// The scheme `tiktok-shop`, for the app with this key.
///
/// # Errors
/// Fails if a value is empty or not valid.
pub fn tiktok_shop(app_key: &str) -> Result<Scheme, ConfigError> {
    tiktok_shop_unscoped().with_param("app_key", app_key)
}

/// The scheme `web-bot-auth`, for the crawlers with these origins, which have commas between.
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn web_bot_auth(signature_agent: &str) -> Result<Scheme, ConfigError> {
    web_bot_auth_unscoped().with_param("signature_agent", signature_agent)
}

/// The scheme `wechatpay-api`, for the merchant's certificate with this serial number.
///
/// # Errors
/// Fails if a value is empty or not valid.
#[cfg(feature = "public-key")]
pub fn wechatpay_api(serial_no: &str) -> Result<Scheme, ConfigError> {
    wechatpay_api_unscoped().with_param("serial_no", serial_no)
}
