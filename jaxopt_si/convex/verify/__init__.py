"""The tests that alone decide a status. Methods only propose."""
