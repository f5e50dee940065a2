//! glibc keeps the memory of the busiest hour for good, unless it is asked to give it back.
#![allow(unsafe_code)]

/// It locks each thread's heap for a moment, so it is for when no call would notice.
pub fn give_back() {
    // SAFETY: it takes no pointer, and releases only pages that the allocator knows to be free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
