// Build the Rust library first; see "Android" in docs/embedding.md.
plugins {
    id("com.android.application") version "8.7.3"
}

android {
    namespace = "tresse.example"
    compileSdk = 35

    defaultConfig {
        minSdk = 29
        targetSdk = 34
        versionCode = 1
        ndk { abiFilters += "arm64-v8a" }
    }

    compileOptions {
        sourceCompatibility = JavaVersion.VERSION_11
        targetCompatibility = JavaVersion.VERSION_11
    }

    externalNativeBuild {
        cmake { path = file("src/main/cpp/CMakeLists.txt") }
    }
}
