/* The descriptors that Android would hand to an application. A failure gives -1. */
#include <fcntl.h>
#include <jni.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

static struct ifreq request_for(JNIEnv *env, jstring name) {
    struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
    (*env)->GetStringUTFRegion(env, name, 0, (*env)->GetStringLength(env, name), request.ifr_name);
    return request;
}

JNIEXPORT jint JNICALL Java_Phone_openTun(JNIEnv *env, jclass owner, jstring name) {
    struct ifreq request = request_for(env, name);
    int tun = open("/dev/net/tun", O_RDWR);
    return ioctl(tun, TUNSETIFF, &request) == 0 ? tun : -1;
}

JNIEXPORT jint JNICALL Java_Phone_socketOn(JNIEnv *env, jclass owner, jstring name, jboolean ipv6) {
    struct ifreq request = request_for(env, name);
    int held = socket(ipv6 ? AF_INET6 : AF_INET, SOCK_DGRAM, 0);
    return setsockopt(held, SOL_SOCKET, SO_BINDTODEVICE, request.ifr_name, IFNAMSIZ) == 0 ? held : -1;
}

JNIEXPORT void JNICALL Java_Phone_close(JNIEnv *env, jclass owner, jint descriptor) {
    close(descriptor);
}
