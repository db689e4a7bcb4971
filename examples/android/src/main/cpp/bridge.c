/* The native methods of tresse.Tresse, each a call of the C interface.
 *
 * Text crosses as bytes that end in a zero, since JNI's own strings are not quite UTF-8.
 */
#include <jni.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include "tresse.h"

#define METHOD(type, name, ...) \
    JNIEXPORT type JNICALL Java_tresse_Tresse_##name(JNIEnv *env, jclass owner, ##__VA_ARGS__)
#define TUNNEL ((tresse_tunnel *)(intptr_t)tunnel)

/* Out of memory gives NULL, which Tresse refuses, and leaves Java's own exception to be thrown. */
static char *hold(JNIEnv *env, jbyteArray text) {
    if ((*env)->ExceptionCheck(env)) return NULL;
    return (char *)(*env)->GetByteArrayElements(env, text, NULL);
}

static void release(JNIEnv *env, jbyteArray text, char *held) {
    if (held) (*env)->ReleaseByteArrayElements(env, text, (jbyte *)held, JNI_ABORT);
}

static jbyteArray bytes(JNIEnv *env, const char *text) {
    if (!text || (*env)->ExceptionCheck(env)) return NULL;
    jsize length = (jsize)strlen(text);
    jbyteArray array = (*env)->NewByteArray(env, length);
    if (array) (*env)->SetByteArrayRegion(env, array, 0, length, (const jbyte *)text);
    return array;
}

METHOD(jbyteArray, nativeError) {
    return bytes(env, tresse_error());
}

METHOD(jboolean, nativeLogTo, jint descriptor) {
    return tresse_log_to(descriptor) == 0;
}

METHOD(jboolean, nativeJoin, jbyteArray folder, jbyteArray invitation) {
    char *path = hold(env, folder), *text = hold(env, invitation);
    int result = tresse_join(path, text);
    release(env, folder, path);
    release(env, invitation, text);
    return result == 0;
}

/* Fills `fields` with the MTU, the addresses, the name servers and the routes. */
METHOD(jboolean, nativeDevice, jbyteArray folder, jbyteArray settings, jobjectArray fields) {
    char *path = hold(env, folder), *text = hold(env, settings);
    tresse_device *device = tresse_device_new(path, text);
    release(env, folder, path);
    release(env, settings, text);
    if (!device) return JNI_FALSE;

    char mtu[16];
    snprintf(mtu, sizeof mtu, "%d", device->mtu);
    const char *texts[] = {mtu, device->addresses, device->name_servers, device->routes};
    for (jsize index = 0; index < 4; index++) {
        jbyteArray field = bytes(env, texts[index]);
        if (field) (*env)->SetObjectArrayElement(env, fields, index, field);
    }
    tresse_device_free(device);
    return JNI_TRUE;
}

METHOD(jlong, nativeStart, jbyteArray folder, jbyteArray settings, jint tun) {
    char *path = hold(env, folder), *text = hold(env, settings);
    tresse_tunnel *tunnel = text ? tresse_start(path, text, tun) : NULL;
    release(env, folder, path);
    release(env, settings, text);
    return (intptr_t)tunnel;
}

METHOD(jboolean, nativeNetworkUp, jlong tunnel, jbyteArray name, jbyteArray addresses, jint mtu,
       jboolean metered, jintArray sockets) {
    jsize count = (*env)->GetArrayLength(env, sockets);
    jint *numbers = (*env)->GetIntArrayElements(env, sockets, NULL);
    char *label = hold(env, name), *list = hold(env, addresses);
    int result = tresse_network_up(TUNNEL, label, list, mtu, metered, numbers, (size_t)count);
    release(env, name, label);
    release(env, addresses, list);
    if (numbers) (*env)->ReleaseIntArrayElements(env, sockets, numbers, JNI_ABORT);
    return result == 0;
}

METHOD(jboolean, nativeNetworkDown, jlong tunnel, jbyteArray name) {
    char *label = hold(env, name);
    int result = tresse_network_down(TUNNEL, label);
    release(env, name, label);
    return result == 0;
}

METHOD(jboolean, nativeSetBattery, jlong tunnel, jint percent, jboolean plugged) {
    return tresse_set_battery(TUNNEL, percent, plugged) == 0;
}

METHOD(jbyteArray, nativeStatus, jlong tunnel) {
    char *status = tresse_status(TUNNEL);
    jbyteArray array = bytes(env, status);
    tresse_status_free(status);
    return array;
}

METHOD(jboolean, nativeStop, jlong tunnel) {
    return tresse_stop(TUNNEL) == 0;
}
