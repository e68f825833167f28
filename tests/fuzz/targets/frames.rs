//! The signed text of a WebSocket frame is a stretch of the frame, and is JSON.
#![no_main]

#[allow(dead_code)]
#[path = "../../../src/vendors/aevo_ws/frame.rs"]
mod frame;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(frame) = frame::parse(text) {
        assert!(text.contains(frame.data));
        assert!(
            frame.data.is_empty()
                || serde_json::from_str::<serde::de::IgnoredAny>(frame.data).is_ok()
        );
    }
});
